package underspan;

import java.util.concurrent.atomic.AtomicLong;

/** One turn of a client on a connection that this process serves. The kernel knows which request that is. */
final class Request {
    /** It starts from the clock, far from the names of any earlier program in this process. */
    private static final AtomicLong LAST_NAME = new AtomicLong(System.nanoTime());

    final Connection connection;
    final long name = LAST_NAME.incrementAndGet();

    Request(Connection connection) {
        this.connection = connection;
    }

    /** Whether the kernel may have seen a later request on the connection, which would be taken for this one. */
    boolean isOver() {
        return connection.answering && connection.reading || connection.request != this || !connection.isOpen();
    }
}
