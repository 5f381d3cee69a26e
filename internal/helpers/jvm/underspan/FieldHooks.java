package underspan;

import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;

/** Tells the fields of each stream of one of Netty's HTTP/2 connections, if the agent is younger and lacks its HPACK tables. */
final class FieldHooks {
    private static final List<String> NAMES =
            Arrays.asList(":method", ":scheme", ":authority", ":path", ":status", "content-type", "user-agent", "grpc-status");
    private static final int PATH = NAMES.indexOf(":path");
    /** Those of a request's that come first in NAMES. */
    private static final Member[] PSEUDO = {new Member("method()"), new Member("scheme()"), new Member("authority()"), new Member("path()")};

    private static final Member PAIRS = new Member("namesAndValues");

    /** After which greeting each handler's context was made. A connection stays on one thread. */
    private static final ThreadLocal<Map<Object, Integer>> BEGINNINGS = new ThreadLocal<>();

    private FieldHooks() {}

    static void http2Begins(Object context) {
        if (BEGINNINGS.get() == null) {
            BEGINNINGS.set(new WeakHashMap<Object, Integer>());
        }
        BEGINNINGS.get().put(context, Kernel.greetings);
    }

    static void http2BlockLeaves(Object context, int stream, Object headers) throws Exception {
        Request owner = Tasks.ownerOf(headers);
        Connection connection = owner == null ? null : NettyHooks.connectionOf(context);
        if (connection != null) {
            Calls.tell(Kernel.CALL, connection.number, stream, owner);
        }
        http2Block(context, stream, headers);
    }

    static void http2Block(Object context, int stream, Object headers) throws Exception {
        Map<Object, Integer> beginnings = BEGINNINGS.get();
        Integer began = beginnings == null ? null : beginnings.get(context);
        if (began != null && began == Kernel.greetings) {
            return;
        }
        Connection connection = NettyHooks.connectionOf(context);
        String[] values;
        try {
            values = valuesOf(headers);
        } catch (ReflectiveOperationException | RuntimeException e) {
            return; // It is another release, whose spans say what is unknown.
        }
        if (connection != null) {
            Kernel.report(values[PATH] != null ? Kernel.REQUEST_FIELDS : Kernel.RESPONSE_FIELDS, connection.number, stream, listed(values));
        }
    }

    /** Returns the value of each of NAMES, or null. */
    private static String[] valuesOf(Object headers) throws ReflectiveOperationException {
        String[] values = new String[NAMES.size()];
        if (PAIRS.get(headers.getClass()) == null) {
            for (Object each : (Iterable<?>) headers) {
                Map.Entry<?, ?> field = (Map.Entry<?, ?>) each;
                int i = NAMES.indexOf(field.getKey().toString());
                if (i >= 0 && values[i] == null) {
                    values[i] = field.getValue().toString();
                }
            }
            return values;
        }
        // The headers that gRPC receives have no iterator in most releases.
        byte[][] pairs = (byte[][]) PAIRS.of(headers);
        for (int at = 0; at + 1 < pairs.length && pairs[at] != null; at += 2) {
            int i = NAMES.indexOf(new String(pairs[at], ISO_8859_1));
            if (i >= 0 && values[i] == null) {
                values[i] = new String(pairs[at + 1], ISO_8859_1);
            }
        }
        for (int i = 0; i < PSEUDO.length && headers.getClass().getName().endsWith("RequestHeaders"); i++) {
            Object value = PSEUDO[i].of(headers);
            values[i] = value == null ? null : value.toString();
        }
        return values;
    }

    private static byte[] listed(String[] values) {
        int size = 0;
        for (int i = 0; i < values.length; i++) {
            int more = values[i] == null ? 0 : 2 * Short.BYTES + NAMES.get(i).length() + values[i].length();
            if (size + more > Kernel.MAX_REPORT) {
                values[i] = null;
            } else {
                size += more;
            }
        }
        ByteBuffer fields = ByteBuffer.allocate(size).order(ByteOrder.LITTLE_ENDIAN);
        for (int i = 0; i < values.length; i++) {
            if (values[i] != null) {
                byte[] name = NAMES.get(i).getBytes(ISO_8859_1);
                byte[] value = values[i].getBytes(ISO_8859_1);
                fields.putShort((short) name.length).putShort((short) value.length).put(name).put(value);
            }
        }
        return Arrays.copyOf(fields.array(), fields.position());
    }
}
