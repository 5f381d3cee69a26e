package underspan;

import static java.nio.charset.StandardCharsets.US_ASCII;

import java.io.FileDescriptor;
import java.io.IOException;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.net.InetAddress;
import java.net.ProtocolFamily;
import java.net.StandardProtocolFamily;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Map;

/**
 * Asks the kernel for the header lines of a call. It answers in the local address of a socket that is never bound or
 * connected. See bpf/hooks/questions.h.
 */
final class Asker {
    /** A question's flags. The plaintext of TLS is always shown by the helper. */
    static final int TLS = 0x03;
    static final int HTTP2 = 0x04;
    static final int AT_HEAD = 0x08;
    static final int MAX_HEAD = 32768;

    private static final int FOR_REQUEST = 0x10;
    private static final int FOR_MESSAGE = 0x40;
    private static final int ASKS = 9;
    private static final int QUESTION = 10;
    private static final int SERIAL_AT = 32;
    private static final int OFFSET_AT = 36;
    private static final int HEAD_AT = 48;
    private static final int NOT_THIS_SOCKET = 2;
    private static final int MAX_LINES = 2048;

    /** Null if there was no room. */
    private static ByteBuffer question;
    private static long questionAddress;
    /** Its element is opened for the first call. */
    private static FileDescriptor[] socket;
    private static Method newSocket;
    private static Method localPort;
    private static Method localAddress;

    /** After which greeting the kernel was told of the socket. */
    private static int introduced;
    private static volatile Pause silence;
    private static volatile Pause noMessageHeaders;

    /** The time for which a refusal or a silence is taken to hold. Another agent ends it. */
    static final class Pause {
        private static final long NANOS = 1_000_000_000;

        private final int greeting = Kernel.greetings;
        private final long began = System.nanoTime();

        static boolean holds(Pause pause) {
            return pause != null && pause.greeting == Kernel.greetings && System.nanoTime() - pause.began < NANOS;
        }
    }

    private Asker() {}

    /** What it makes serves later helpers too. The class Net is not initialized, as it may be too early for that. */
    static synchronized void open(Map<String, Object> kept) throws ReflectiveOperationException {
        if (!kept.containsKey("asking socket")) {
            kept.put("asking socket", new FileDescriptor[1]);
            try {
                kept.put("question", ByteBuffer.allocateDirect(HEAD_AT + MAX_HEAD).order(ByteOrder.LITTLE_ENDIAN));
            } catch (OutOfMemoryError e) {
                // Calls then get only the headers that the kernel inserts.
            }
        }
        if (question == null && kept.containsKey("question")) {
            Class<?> net = Class.forName("sun.nio.ch.Net", false, null);
            newSocket = Member.open(net, net.getDeclaredMethod("socket", ProtocolFamily.class, boolean.class));
            localPort = Member.open(net, net.getDeclaredMethod("localPort", FileDescriptor.class));
            localAddress = Member.open(net, net.getDeclaredMethod("localInetAddress", FileDescriptor.class));
            socket = (FileDescriptor[]) kept.get("asking socket");
            questionAddress = (Long) new Member("address").of(kept.get("question"));
            question = (ByteBuffer) kept.get("question");
        }
    }

    /** Tells whether it is worth asking about a call on a connection. */
    static boolean mayAsk(Connection connection) {
        return connection.isOpen() && !Pause.holds(connection.refusal) && !Pause.holds(silence);
    }

    /**
     * Returns the lines that a call is to get, or null. Each answer names a new span. What remains of the head is all of
     * the call's, spelled as in HTTP/1.
     */
    static synchronized byte[] linesFor(Connection connection, Request request, int flags, ByteBuffer head)
            throws IOException, ReflectiveOperationException {
        if (question == null || head.remaining() > MAX_HEAD) {
            return null;
        }
        try {
            introduce();
            question.clear().position(OFFSET_AT);
            question.putInt(0).putInt(flags | (Calls.serving ? FOR_REQUEST : 0)).putInt(head.remaining()).put(head);
            long name = Calls.nameOf(request);
            if (request != null && !request.isOver()) {
                byte[] lines = ask(connection, request, name);
                // If it has ended meanwhile, the kernel may have found the next one.
                if (lines == null || !request.isOver()) {
                    return lines;
                }
            }
            return ask(connection, null, name);
        } catch (InvocationTargetException e) {
            // There is no descriptor to spare, say.
            return giveUp();
        } finally {
            question.putInt(0, 0);
        }
    }

    /** Returns the names and the values of the headers that an operation's message is to get, in turns. */
    static String[] headersFor(Operation operation) throws IOException, ReflectiveOperationException {
        byte[] lines = Pause.holds(silence) || Pause.holds(noMessageHeaders) ? null : linesFor(operation.name);
        return lines == null ? new String[0] : new String(lines, US_ASCII).replaceAll("(?m)^([^:]+): ", "$1\r\n").split("\r\n");
    }

    private static synchronized byte[] linesFor(long operation) throws IOException, ReflectiveOperationException {
        if (question == null) {
            return null;
        }
        try {
            introduce();
            question.putInt(OFFSET_AT + Integer.BYTES, FOR_MESSAGE);
            return ask(null, null, operation);
        } catch (InvocationTargetException e) {
            return giveUp();
        } finally {
            question.putInt(0, 0);
        }
    }

    private static void introduce() throws IOException, ReflectiveOperationException {
        if (socket[0] == null) {
            // A JVM without IPv6 makes one for IPv4.
            socket[0] = (FileDescriptor) newSocket.invoke(null, StandardProtocolFamily.INET6, true);
        }
        int greeting = Kernel.greetings;
        if (introduced != greeting) {
            Kernel.tell(ASKS, Connection.numberOf(socket[0]), 0, null, questionAddress);
            introduced = greeting;
        }
    }

    /** The connection is null for a message. */
    private static byte[] ask(Connection connection, Request served, long name) throws ReflectiveOperationException {
        question.clear();
        Kernel.compose(question, QUESTION, connection == null ? -1 : connection.number, 0, served, name);
        question.putInt(question.getInt(SERIAL_AT) + 2 | 1).putInt(0);
        int length = (Integer) localPort.invoke(null, socket[0]);
        if (length == 0 || length > MAX_LINES) {
            return giveUp();
        }
        if (length <= NOT_THIS_SOCKET) {
            Pause refusal = length == NOT_THIS_SOCKET ? new Pause() : null;
            if (connection == null) {
                noMessageHeaders = refusal;
            } else {
                connection.refusal = refusal;
            }
            return null;
        }
        byte[] lines = new byte[length];
        for (int at = 0; at < length; ) {
            question.putInt(OFFSET_AT, at);
            byte[] part = ((InetAddress) localAddress.invoke(null, socket[0])).getAddress();
            System.arraycopy(part, 0, lines, at, Math.min(part.length, length - at));
            at += part.length;
        }
        return areLines(lines) ? lines : giveUp();
    }

    /** An agent that goes away in the middle leaves zeros. */
    private static boolean areLines(byte[] lines) {
        boolean named = false;
        for (int at = 0; at < lines.length - 1; at++) {
            if (lines[at] == '\r' && lines[at + 1] == '\n' && named) {
                if (++at == lines.length - 1) {
                    return true;
                }
                named = false;
            } else if (lines[at] < ' ') {
                return false;
            }
            named |= lines[at] == ':' && lines[at + 1] == ' ';
        }
        return false;
    }

    private static byte[] giveUp() {
        introduced = 0;
        silence = new Pause();
        return null;
    }
}
