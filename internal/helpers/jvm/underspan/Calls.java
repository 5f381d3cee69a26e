package underspan;

import java.io.IOException;
import java.nio.channels.SocketChannel;

/** Follows requests in and calls out. */
final class Calls {
    private static final Member CONNECTION = new Member("connection");
    private static final Member CHANNEL = new Member("channel()");

    /** Until a thread has been seen to work for a request, the helper knows no better than the kernel and says nothing. */
    static volatile boolean serving;

    private Calls() {}

    static void received(Connection connection, boolean gotBytes, boolean fromStream) {
        Request request = connection.endRead(gotBytes);
        if (request != null) {
            Scope.current().read(request, fromStream);
            if (!serving && Scope.request() != null) {
                serving = true;
            }
        }
    }

    /** Begins a task that a framework runs for a request, which may be null. */
    static void serve(Request request) {
        serving = serving || request != null;
        Scope.enter(request);
    }

    /** Called before a write to a socket. */
    static void writing(Connection connection) throws IOException {
        if (!connection.secure) {
            sending(connection);
        }
    }

    /** Called before bytes that the kernel will parse leave on a connection. */
    static void sending(Connection connection) throws IOException {
        Request answered = connection.request;
        connection.beginWrite();
        if (answered != null) {
            Kernel.publish(answered);
        }
        if (!connection.client || !serving) {
            return;
        }
        Request request = connection.lent ? connection.borrower : Scope.request();
        if (connection.shared) {
            connection.borrower = null;
        }
        if (request != null || connection.cleared != Kernel.greetings) {
            connection.cleared = request == null ? Kernel.greetings : -1;
            tell(Kernel.CALL, connection.number, 0, request);
        }
    }

    static void dialing(Connection connection) throws IOException {
        connection.client = true;
        connection.dialed = true;
        connection.unused = true;
        tell(Kernel.DIAL, -1, 0, Scope.request());
    }

    /** A lookup makes any number of queries, as for each domain that is searched. */
    static void lookingUp(boolean begins) throws IOException {
        if (begins) {
            tell(Kernel.DIAL, -1, 1, Scope.request());
        } else {
            Kernel.tell(Kernel.DIAL, -1, 0, null, 0);
        }
    }

    /** The kernel finds a child's parent as it does that of a connect. */
    static void spawning() throws IOException {
        tell(Kernel.DIAL, -1, 0, Scope.request());
    }

    /** Called as HttpClient begins an HTTP/1 exchange, which other threads will write. */
    static void lend(Object exchange) throws ReflectiveOperationException {
        Connection connection = Connection.of((SocketChannel) CHANNEL.of(CONNECTION.of(exchange)));
        connection.borrower = Scope.request();
        connection.lent = true;
        connection.client = true;
    }

    /** Called as HttpClient numbers an HTTP/2 stream. */
    static void openStream(Object stream, int id) throws IOException, ReflectiveOperationException {
        Connection connection = Connection.of((SocketChannel) CHANNEL.of(CONNECTION.of(CONNECTION.of(stream))));
        tell(Kernel.CALL, connection.number, id, Scope.request());
    }

    /** Returns the name by which the kernel may find a request once it has ended, or 0. */
    static long nameOf(Request request) {
        return request == null ? 0 : request.nameForCall();
    }

    static void tell(int verb, int socket, int stream, Request request) throws IOException {
        long name = nameOf(request);
        if (request != null && !request.isOver()) {
            Kernel.tell(verb, socket, stream, request, name);
            // If it has ended meanwhile, the kernel may have found the next one.
            if (!request.isOver()) {
                return;
            }
        }
        if (serving) {
            Kernel.tell(verb, socket, stream, null, name);
        }
    }
}
