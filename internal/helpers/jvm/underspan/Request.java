package underspan;

import java.util.concurrent.atomic.AtomicLong;

/** One turn of a client on a connection that this process serves, or one of its HTTP/2 streams. The kernel knows which request that is. */
class Request {
    /** It starts from the clock, far from the names of any earlier program in this process. */
    private static final AtomicLong LAST_NAME = new AtomicLong(System.nanoTime());

    /** Null for an {@link Operation}. */
    final Connection connection;
    /** One that has a stream has no name, so it counts only while it is in flight. */
    final int stream;
    final long name;
    /** Its route has been told; its stream has been closed. */
    volatile boolean routed;
    volatile boolean closed;

    Request(Connection connection) {
        this(connection, 0);
    }

    Request(Connection connection, int stream) {
        this.connection = connection;
        this.stream = stream;
        name = stream == 0 ? LAST_NAME.incrementAndGet() : 0;
    }

    /** Returns the name by which the kernel may find it when it is not in flight on a connection, or 0. */
    long nameForCall() {
        return Scope.mayOutlive(this) ? name : 0;
    }

    /** Whether the kernel may have seen a later request on the connection, which would be taken for this one. */
    boolean isOver() {
        return (stream != 0 ? closed : connection.answering && connection.reading || connection.request != this) || !connection.isOpen();
    }
}
