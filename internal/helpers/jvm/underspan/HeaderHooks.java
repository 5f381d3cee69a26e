package underspan;

import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.Map;

/**
 * Adds the lines that the kernel gives to a call. They go into a copy of the head as that leaves its library, so the
 * application's objects stay as they are, and a retry starts afresh.
 */
final class HeaderHooks {
    private static final int LONGEST_METHOD = 24;
    /** A longer write is not copied. */
    private static final int MAX_COPIED = 256 << 10;
    /** The largest frame that every peer accepts. */
    private static final int MAX_FRAME = 16384;
    private static final int NEVER_INDEXED = 0x10;
    /** A length in HPACK takes one byte if it is less. */
    private static final int LONG_LENGTH = 127;

    private static final Member IMPL = new Member("impl");
    private static final Member CONNECTION = new Member("connection");
    private static final Member CHANNEL = new Member("channel()");
    private static final Member IS_SECURE = new Member("isSecure()");
    private static final Member MAP = new Member("map()");

    private HeaderHooks() {}

    static void implMayCall(byte[][] bytes, int[] range, Object impl) throws Exception {
        if (startsWithMethod(bytes[0], range[0], range[1])) {
            Connection connection = Tls.connectionOfImpl(impl);
            addLines(connection, connection.unused ? Asker.AT_HEAD : 0, bytes, range);
        }
    }

    static void streamMayCall(byte[][] bytes, int[] range, Object stream) throws Exception {
        implMayCall(bytes, range, IMPL.of(stream));
    }

    static void secureMayCall(byte[][] bytes, int[] range, Object record) throws Exception {
        Connection connection = startsWithMethod(bytes[0], range[0], range[1]) ? Tls.connectionOfRecord(record) : null;
        if (connection != null) {
            addLines(connection, Asker.TLS | (connection.dialed && !connection.secure ? Asker.AT_HEAD : 0), bytes, range);
        }
    }

    /** Called once HttpClient has spelled a head in HTTP/1. */
    static void headIsSpelled(Object request, StringBuilder head) throws Exception {
        byte[] lines = linesForClient(CONNECTION.of(request), 0, head);
        if (lines != null) {
            head.insert(head.length() - 2, new String(lines, StandardCharsets.ISO_8859_1));
        }
    }

    /** Called once it has encoded the HttpHeaders of a stream. Each buffer becomes a frame. */
    static void fieldsAreEncoded(Object encoded, Object session, Object[] groups) throws Exception {
        byte[] lines = linesForClient(CONNECTION.of(session), Asker.HTTP2, headOf(groups));
        if (lines == null) {
            return;
        }
        @SuppressWarnings("unchecked")
        List<ByteBuffer> frames = (List<ByteBuffer>) encoded;
        ByteBuffer last = frames.get(frames.size() - 1);
        ByteBuffer fields = literalsOf(lines);
        if (last.remaining() + fields.remaining() > MAX_FRAME) {
            frames.add(fields);
            return;
        }
        ByteBuffer joined = ByteBuffer.allocate(last.remaining() + fields.remaining()).put(last.duplicate()).put(fields);
        joined.flip();
        frames.set(frames.size() - 1, joined);
    }

    private static boolean startsWithMethod(byte[] bytes, int offset, int length) {
        if (bytes == null || offset < 0 || length <= 0 || length > MAX_COPIED || offset > bytes.length - length) {
            return false;
        }
        int letters = 0;
        while (letters < Math.min(length - 1, LONGEST_METHOD) && bytes[offset + letters] >= 'A' && bytes[offset + letters] <= 'Z') {
            letters++;
        }
        return letters > 0 && bytes[offset + letters] == ' ';
    }

    /** Returns how much comes before the first empty line, or 0 if there is none. */
    private static int lengthOfLines(byte[] bytes, int offset, int length) {
        for (int at = offset; at + 4 <= offset + Math.min(length, Asker.MAX_HEAD); at++) {
            if (bytes[at] == '\r' && bytes[at + 1] == '\n' && bytes[at + 2] == '\r' && bytes[at + 3] == '\n') {
                return at + 2 - offset;
            }
        }
        return 0;
    }

    /** A body may look like a request. So a write counts only if it begins a turn, and the kernel has the last word. */
    private static void addLines(Connection connection, int flags, byte[][] bytes, int[] range) throws Exception {
        if (!connection.client || connection.writing && (flags & Asker.AT_HEAD) == 0 || !Asker.mayAsk(connection)) {
            return;
        }
        int before = lengthOfLines(bytes[0], range[0], range[1]);
        byte[] lines = before == 0 ? null : Asker.linesFor(connection, Scope.request(), flags, ByteBuffer.wrap(bytes[0], range[0], before + 2));
        if (lines != null) {
            byte[] whole = ByteBuffer.allocate(range[1] + lines.length)
                    .put(bytes[0], range[0], before).put(lines).put(bytes[0], range[0] + before, range[1] - before).array();
            // No call comes between these, so they change together.
            bytes[0] = whole;
            range[0] = 0;
            range[1] = whole.length;
        }
    }

    /** Takes an HttpConnection. */
    private static byte[] linesForClient(Object carrier, int flags, CharSequence head) throws Exception {
        Connection connection = Connection.of((SocketChannel) CHANNEL.of(carrier));
        boolean secure = (Boolean) IS_SECURE.of(carrier);
        boolean isHttp2 = flags == Asker.HTTP2;
        // Either way the exchange began before the helper woke.
        if (secure && !connection.hasEngine || !isHttp2 && !connection.lent || !Asker.mayAsk(connection)) {
            return null;
        }
        return Asker.linesFor(connection, isHttp2 ? Scope.request() : connection.borrower, flags | Asker.AT_HEAD | (secure ? Asker.TLS : 0),
                ByteBuffer.wrap(head.toString().getBytes(StandardCharsets.ISO_8859_1)));
    }

    private static StringBuilder headOf(Object[] groups) throws ReflectiveOperationException {
        StringBuilder head = new StringBuilder(" HTTP/1.1\r\n");
        Object method = "";
        Object path = "";
        for (Object group : groups) {
            for (Map.Entry<?, ?> field : ((Map<?, ?>) MAP.of(group)).entrySet()) {
                String name = (String) field.getKey();
                for (Object value : (List<?>) field.getValue()) {
                    if (name.equals(":method")) {
                        method = value;
                    } else if (name.equals(":path")) {
                        path = value;
                    } else if (!name.startsWith(":")) {
                        head.append(name).append(": ").append(value).append("\r\n");
                    }
                }
            }
        }
        return head.insert(0, path).insert(0, ' ').insert(0, method).append("\r\n");
    }

    /** Spells lines as HPACK fields that leave the peer's table alone. */
    private static ByteBuffer literalsOf(byte[] lines) {
        ByteBuffer fields = ByteBuffer.allocate(2 * lines.length);
        String text = new String(lines, StandardCharsets.ISO_8859_1);
        for (int at = 0; at < lines.length; ) {
            int colon = text.indexOf(": ", at);
            int end = text.indexOf('\r', colon);
            putString(fields.put((byte) NEVER_INDEXED), lines, at, colon - at);
            putString(fields, lines, colon + 2, end - colon - 2);
            at = end + 2;
        }
        fields.flip();
        return fields;
    }

    private static void putString(ByteBuffer fields, byte[] text, int offset, int length) {
        fields.put((byte) Math.min(length, LONG_LENGTH));
        for (int rest = length - LONG_LENGTH; rest >= 0; rest = rest > 0x7f ? rest >> 7 : -1) {
            fields.put((byte) (rest > 0x7f ? rest | 0x80 : rest));
        }
        fields.put(text, offset, length);
    }
}
