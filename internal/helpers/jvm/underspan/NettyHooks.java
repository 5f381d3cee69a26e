package underspan;

import java.nio.channels.SocketChannel;

/**
 * Follows requests on Netty's event loops. A read begins none, since nothing says when a loop turns to other work. So they
 * begin where Reactor Netty or gRPC takes them. A member that a release lacks costs the parent, and no more.
 */
final class NettyHooks {
    /** How many deadlines may lie between a context and that of its server's call. */
    private static final int MAX_ANCESTORS = 8;

    private static final Member CHANNEL = new Member("channel()");
    private static final Member NATIVE = new Member("fd()");
    private static final Member IS_OPEN = new Member("isOpen()");
    private static final Member NIO = new Member("ch");
    private static final Member OWN_CHANNEL = new Member("channel");
    private static final Member PARENT = new Member("parent");
    private static final Member LAST_WAITING = new Member("tailEntry");
    private static final Member CONTEXT = new Member("context");
    private static final Member ANCESTOR = new Member("cancellableAncestor");

    private NettyHooks() {}

    /** Takes whatever has a channel. Returns null if that is closed, or is no socket's. */
    static Connection connectionOf(Object holder) {
        try {
            return connectionOfChannel(CHANNEL.of(holder));
        } catch (ReflectiveOperationException | RuntimeException e) {
            return null;
        }
    }

    private static Connection connectionOfChannel(Object channel) throws ReflectiveOperationException {
        Connection connection = null;
        if (NATIVE.get(channel.getClass()) != null) {
            // A closed one keeps its number, which may be another's.
            connection = (Boolean) IS_OPEN.of(channel) ? Connection.of(NATIVE.of(channel)) : null;
        } else if (NIO.get(channel.getClass()) != null && NIO.of(channel) instanceof SocketChannel) {
            connection = Connection.of((SocketChannel) NIO.of(channel));
        }
        return connection != null && connection.isOpen() ? connection : null;
    }

    /** Returns null if there is none. */
    private static Object field(Member member, Object owner) throws ReflectiveOperationException {
        return owner == null || member.get(owner.getClass()) == null ? null : member.of(owner);
    }

    /** What is written waits in a buffer, and may be flushed for another request. */
    static void messageWaits(Object buffer) throws Exception {
        Object channel = Calls.serving ? field(OWN_CHANNEL, buffer) : null;
        Connection connection = channel == null || field(PARENT, channel) != null ? null : connectionOfChannel(channel);
        if (connection == null) {
            return;
        }
        Request request = Scope.request();
        if (field(LAST_WAITING, buffer) == null) {
            connection.borrower = request;
            connection.shared = false;
        } else if (!connection.lent) {
            connection.borrower = null;
        } else if (connection.borrower != request) {
            connection.shared = true;
        }
        connection.lent = true;
        connection.client = true;
    }

    static void reactorServes(Object operations, Object state) {
        Connection connection = "[request_received]".equals(String.valueOf(state)) ? connectionOf(operations) : null;
        Calls.serve(connection == null ? null : connection.request);
    }

    /** The body of an HTTP message is its reader's. Any other stream may last, and carry what is others'. */
    static void bodyIsAwaited(Object body) throws Exception {
        Object operations = Calls.serving ? field(PARENT, body) : null;
        if (operations != null && operations.getClass().getSimpleName().startsWith("Http")) {
            Tasks.renewed(body);
        }
    }

    static void grpcServes(Object context, int stream) {
        Connection connection = connectionOf(context);
        Calls.serve(connection == null ? null : new Request(connection, stream));
    }

    static void grpcEnds(Object listener) throws Exception {
        Request request = Tasks.ownerOf(field(CONTEXT, listener));
        if (request != null) {
            request.closed = true;
        }
    }

    /** gRPC runs each callback in a context, which is that of its server's call or derives from it. */
    static void grpcCallsBack(Object callback) throws Exception {
        Request owner = null;
        Object context = Calls.serving ? field(CONTEXT, callback) : null;
        for (int i = 0; i < MAX_ANCESTORS && context != null && owner == null; i++) {
            owner = Tasks.ownerOf(context);
            context = field(ANCESTOR, context);
        }
        Scope.enter(owner);
    }
}
