package underspan;

import java.lang.ref.WeakReference;
import java.nio.channels.SocketChannel;
import java.util.concurrent.ConcurrentHashMap;

/** What is known of a socket. It refers to a FileDescriptor: the JDK's, or Netty's, which has the same field. */
final class Connection extends WeakReference<Object> {
    private static final Member FD = new Member("fd");
    /** By descriptor, so the process's limit on those bounds it. */
    private static final ConcurrentHashMap<Integer, Connection> OPEN = new ConcurrentHashMap<>();

    private static volatile boolean anySeen;

    final int number;

    /** For a server: the latest request, whether bytes have been written since, and whether a read is under way. */
    volatile Request request;
    volatile boolean answering;
    volatile boolean reading;
    /** After which greeting the kernel was told where its requests' names lie. */
    volatile int greeting;

    /** It has been connected from here or, if that is not known, has been written before it was read. */
    volatile boolean client;
    /** It was accepted before the helper woke, so a write before any read answers a request that was not seen. */
    volatile boolean accepted;
    /** For a client: its library has said whose call it carries, whichever thread writes. */
    volatile boolean lent;
    volatile Request borrower;
    /** Calls of others wait behind the borrower's, so its word holds for one write. */
    volatile boolean shared;
    /** After which greeting the kernel was last told of no request, or -1 if it has been told of one since. */
    volatile int cleared = -1;
    /** Its plaintext is shown to the kernel. */
    volatile boolean secure;
    /** How many of its TLS records have been read before that. */
    long arrivals;
    /** It is known which SSLEngine is its own. */
    volatile boolean hasEngine;
    /** Its connect was seen, and so all that has passed since; nothing has. */
    volatile boolean dialed;
    volatile boolean unused;
    /** It has been written since bytes were last read. */
    volatile boolean writing;
    /** Null unless the kernel has said that its calls need no header from the helper. */
    volatile Asker.Pause refusal;

    private Connection(Object descriptor, int number) {
        super(descriptor);
        this.number = number;
    }

    static Integer numberOf(Object descriptor) throws ReflectiveOperationException {
        return descriptor == null ? Integer.valueOf(-1) : (Integer) FD.of(descriptor);
    }

    /** A descriptor that is null or closed gives a connection that is not open. */
    static Connection of(Object descriptor) throws ReflectiveOperationException {
        Integer number = numberOf(descriptor);
        if (number < 0) {
            return new Connection(null, -1);
        }
        for (;;) {
            Connection known = OPEN.get(number);
            if (known != null && known.get() == descriptor) {
                return known;
            }
            Connection fresh = new Connection(descriptor, number);
            if (known == null ? OPEN.putIfAbsent(number, fresh) == null : OPEN.replace(number, known, fresh)) {
                anySeen = true;
                if (known != null) {
                    known.clear();
                }
                OlderSockets.settle(fresh);
                return fresh;
            }
        }
    }

    static Connection of(SocketChannel channel) throws ReflectiveOperationException {
        return of(channel != null && channel.getClass().getName().startsWith("sun.nio.ch.") ? FD.of(channel) : null);
    }

    static Iterable<Connection> all() {
        return OPEN.values();
    }

    static boolean anySeen() {
        return anySeen;
    }

    /** Called when hooks come or go, as what happens without them is not seen. */
    static void forgetAll() {
        for (Connection connection : OPEN.values()) {
            connection.close();
        }
    }

    boolean isOpen() {
        return get() != null;
    }

    void close() {
        OPEN.remove(number, this);
        clear();
    }

    /** Called before a read. One that follows an answer is for the next request. */
    void beginRead() {
        reading = true;
        endTurn();
    }

    /** Returns the request that the bytes belong to, or null for a client. */
    Request endRead(boolean gotBytes) {
        endTurn();
        reading = false;
        if (gotBytes && client) {
            unused = false;
            writing = false;
        }
        if (gotBytes && !client && request == null) {
            request = new Request(this);
        }
        return gotBytes ? request : null;
    }

    private void endTurn() {
        if (answering) {
            request = new Request(this);
            answering = false;
        }
    }

    void beginWrite() {
        if (request != null) {
            answering = true;
        } else if (!accepted) {
            client = true;
            unused = false;
            writing = true;
        }
    }
}
