package underspan;

import java.io.File;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Map;

/** The channel to the kernel. The verbs and the layout are those of bpf/runtimes/helpers/messages.h. */
final class Kernel {
    static final int CALL = 2;
    static final int DIAL = 3;
    static final int SENDS = 4;
    static final int RECEIVED = 5;
    static final int REQUEST_FIELDS = 16;
    static final int RESPONSE_FIELDS = 17;
    static final int STATEMENT = 18;
    /** How many bytes of a report reach the agent. */
    static final int MAX_REPORT = 8191;

    private static final int MAGIC = 0x32485355;
    private static final int HELLO = 1;
    private static final int NAMES_AT = 6;
    private static final int ROUTE = 11;
    private static final int HEADER = 32;
    private static final int MAX_PLAINTEXT = 16 << 10;
    /** Requests on a higher descriptor have no name, and cannot be referred to once they have ended. */
    private static final int NAMED_DESCRIPTORS = 16384;

    static volatile boolean listening;
    /** How many agents have been greeted. Each knows only what has been said since. */
    static volatile int greetings;

    /** Unlike a channel, a stream is not closed by an interrupt. */
    private static FileOutputStream out;

    /** For each descriptor, the name of the request that is answered on it. Null if there was no room. */
    private static ByteBuffer names;
    private static long namesAddress;

    private Kernel() {}

    /** What it opens serves later helpers too, so none leaks a descriptor or frees memory that the kernel reads. */
    static void open(Map<String, Object> kept) throws IOException, ReflectiveOperationException {
        if (!kept.containsKey("stream")) {
            File path = new File("/dev/null");
            if (!path.exists() || path.isFile()) {
                throw new IOException("there is no " + path);
            }
            RandomAccessFile device = new RandomAccessFile(path, "rwd");
            kept.put("device", device); // Or its descriptor would be closed.
            kept.put("stream", new FileOutputStream(device.getFD()));
            try {
                kept.put("names", ByteBuffer.allocateDirect(Long.BYTES * NAMED_DESCRIPTORS).order(ByteOrder.LITTLE_ENDIAN));
            } catch (OutOfMemoryError e) {
                // Requests are then known only while they are in flight.
            }
        }
        if (out == null) {
            names = (ByteBuffer) kept.get("names");
            namesAddress = names == null ? 0 : (Long) new Member("address").of(names);
            out = (FileOutputStream) kept.get("stream");
        }
    }

    static void hello() throws IOException {
        listening = true;
        greetings++;
        tell(HELLO, -1, 0, null, 0);
    }

    /** Puts a request's name where the kernel reads it as the response leaves. Only a connection's first takes a message. */
    static void publish(Request request) throws IOException {
        Connection connection = request.connection;
        if (names == null || connection.number < 0 || connection.number >= NAMED_DESCRIPTORS) {
            return;
        }
        names.putLong(Long.BYTES * connection.number, request.name);
        if (connection.greeting != greetings) {
            connection.greeting = greetings;
            tell(NAMES_AT, connection.number, 0, null, namesAddress + Long.BYTES * connection.number);
        }
    }

    /** The socket is a descriptor, or -1. The request may be null. */
    static void tell(int verb, int socket, int stream, Request served, long value) throws IOException {
        write(header(verb, socket, stream, served, value, 0));
    }

    /** Shows the kernel what remains of plaintext, which it uses up. */
    static void show(int verb, int socket, ByteBuffer plaintext) throws IOException {
        ByteBuffer message = header(verb, socket, 0, null, 0, Math.min(plaintext.remaining(), MAX_PLAINTEXT));
        while (plaintext.hasRemaining()) {
            int length = Math.min(plaintext.remaining(), MAX_PLAINTEXT);
            plaintext.get(message.array(), HEADER, length);
            message.position(HEADER + length);
            write(message);
        }
    }

    /** Sends one of the messages of bpf/runtimes/helpers/reports.h. */
    static void report(int verb, int socket, int stream, byte[] bytes) throws IOException {
        write(header(verb, socket, stream, null, 0, bytes.length).put(bytes));
    }

    static void declare(Request request, byte[] route) throws IOException {
        write(header(ROUTE, -1, 0, request, 0, route.length).put(route));
    }

    /** Tells of an operation. The request, which may be null, is the one that it is begun for. */
    static void operate(int verb, long name, Request served, long servedName, ByteBuffer items) throws IOException {
        write(header(verb, (int) name, (int) (name >>> 32), served, servedName, items.remaining()).put(items));
    }

    private static ByteBuffer header(int verb, int socket, int stream, Request served, long value, int room) {
        return compose(ByteBuffer.allocate(HEADER + room).order(ByteOrder.LITTLE_ENDIAN), verb, socket, stream, served, value);
    }

    static ByteBuffer compose(ByteBuffer message, int verb, int socket, int stream, Request served, long value) {
        message.putInt(MAGIC).putInt(verb).putInt(socket).putInt(stream);
        return message.putInt(served == null ? -1 : served.connection.number).putInt(served == null ? 0 : served.stream).putLong(value);
    }

    private static void write(ByteBuffer message) throws IOException {
        if (listening) {
            out.write(message.array(), 0, message.position());
        }
    }
}
