package underspan;

import java.io.IOException;
import java.lang.reflect.Field;
import java.util.HashMap;
import java.util.Map;

/** Follows messages through the clients of RabbitMQ and NATS. A release that lacks a member has only the spans that its sockets show. */
final class QueueHooks {
    /** What a server counts of the headers beside their names and values, and more. */
    private static final int NATS_FRAMING = 4096;

    private static final Member METHOD = new Member("getMethod()");
    private static final Member EXCHANGE = new Member("getExchange()");
    private static final Member ROUTING_KEY = new Member("getRoutingKey()");
    private static final Member ASSEMBLER = new Member("assembler");
    private static final Member PROPERTIES = new Member("contentHeader");
    private static final Member HEADERS = new Member("getHeaders()");
    private static final Member BUILDER = new Member("builder()");
    private static final Member BUILD = new Member("build()");
    private static final Member DELIVERED_ENVELOPE = new Member("val$envelope");
    private static final Member DELIVERED_PROPERTIES = new Member("val$properties");

    private static final Member SUBJECT = new Member("getSubject()");
    private static final Member OWN_HEADERS = new Member("headers");
    private static final Member HAS_HEADERS = new Member("hasHeaders");
    private static final Member FIRST = new Member("getFirst(String)");
    private static final Member SERVER = new Member("getServerInfo()");
    private static final Member TAKES_HEADERS = new Member("isHeadersSupported()");
    private static final Member MAX_PAYLOAD = new Member("getMaxPayload()");
    private static final Member SIZE = new Member("serializedLength()");
    private static final Member SUBSCRIPTION = new Member("subscription");
    private static final Member DISPATCHER = new Member("dispatcher");

    /** The names and values of the headers for the message that a thread is publishing. */
    private static final ThreadLocal<String[]> ADDING = new ThreadLocal<>();
    /** The queue from which a thread last took a message as a dispatcher. */
    private static final ThreadLocal<Object> DISPATCHED = new ThreadLocal<>();

    private QueueHooks() {}

    /** Takes a publishing or an envelope. */
    private static String destinationOf(Object route) throws ReflectiveOperationException {
        String exchange = (String) EXCHANGE.of(route);
        String key = (String) ROUTING_KEY.of(route);
        return exchange.isEmpty() || key.isEmpty() ? exchange + key : exchange + ':' + key;
    }

    private static String traceparentIn(Map<?, ?> headers) {
        Object value = headers == null ? null : headers.get(Operation.TRACEPARENT);
        return value == null ? null : value.toString();
    }

    static void commandLeaves(Object command) throws IOException {
        Request owner = Scope.request();
        try {
            Object method = command == null ? null : METHOD.of(command);
            if (method != null && method.getClass().getName().endsWith("$Basic$Publish")) {
                owner = publish(method, ASSEMBLER.of(command), owner);
            }
        } catch (ReflectiveOperationException e) {
            // It is sent as it is.
        }
        Scope.enter(owner);
    }

    /** The application's properties stay as they are. Returns for whom the bytes are sent. */
    private static Request publish(Object method, Object assembler, Request owner) throws IOException, ReflectiveOperationException {
        Object properties = PROPERTIES.of(assembler);
        Map<?, ?> own = (Map<?, ?>) HEADERS.of(properties);
        if (traceparentIn(own) != null) {
            return owner;
        }
        Operation made = Operation.produce(Operation.RABBITMQ, destinationOf(method));
        String[] added = Asker.headersFor(made);
        made.end();
        if (added.length > 0) {
            Map<Object, Object> headers = new HashMap<>();
            for (int i = 0; i < added.length; i += 2) {
                headers.put(added[i], added[i + 1]);
            }
            if (own != null) {
                headers.putAll(own);
            }
            Object builder = BUILDER.of(properties);
            builder.getClass().getMethod("headers", Map.class).invoke(builder, headers);
            PROPERTIES.set(assembler, BUILD.of(builder));
        }
        return made;
    }

    static void deliveryRuns(Object task) {
        Scope.enter(null);
        try {
            Object properties = DELIVERED_ENVELOPE.get(task.getClass()) == null ? null : DELIVERED_PROPERTIES.of(task);
            if (properties != null) {
                Scope.current().takeMessage(Operation.consume(Operation.RABBITMQ, traceparentIn((Map<?, ?>) HEADERS.of(properties)),
                        destinationOf(DELIVERED_ENVELOPE.of(task)), Operation.UNKNOWN, Operation.UNKNOWN, Operation.UNKNOWN));
            }
        } catch (ReflectiveOperationException e) {
            return;
        }
    }

    /** Whether a subject is the application's, and not that of an acknowledgement or of JetStream's API. */
    private static boolean isOwn(String subject) {
        return subject != null && !subject.startsWith("$");
    }

    static void messageIsPublished(Object connection, Object subject, Object own, Object data) throws IOException {
        try {
            if (!isOwn((String) subject) || own != null && FIRST.of(own, Operation.TRACEPARENT) != null) {
                return;
            }
            Operation made = Operation.produce(Operation.NATS, (String) subject);
            String[] added = Asker.headersFor(made);
            made.end();
            long size = (data == null ? 0 : ((byte[]) data).length) + (own == null ? 0 : (Integer) SIZE.of(own));
            Object server = added.length == 0 ? null : SERVER.of(connection);
            if (server != null && (Boolean) TAKES_HEADERS.of(server) && size + NATS_FRAMING < (Long) MAX_PAYLOAD.of(server)) {
                ADDING.set(added);
            }
        } catch (ReflectiveOperationException e) {
            return;
        }
    }

    /** Called as the client makes its own copy of a message, before it counts the bytes of that. */
    static void messageIsMeasured(Object message) {
        String[] added = ADDING.get();
        if (added == null || HAS_HEADERS.get(message.getClass()) == null) {
            return;
        }
        ADDING.set(null);
        try {
            Class<?> type = ((Field) OWN_HEADERS.get(message.getClass())).getType();
            Object headers = type.getConstructor(type).newInstance(OWN_HEADERS.of(message));
            for (int i = 0; i < added.length; i += 2) {
                if (FIRST.of(headers, added[i]) == null) {
                    type.getMethod("put", String.class, String[].class).invoke(headers, added[i], new String[] {added[i + 1]});
                }
            }
            HAS_HEADERS.set(message, true);
            OWN_HEADERS.set(message, headers);
        } catch (ReflectiveOperationException e) {
            return;
        }
    }

    static void messageIsQueued() {
        ADDING.set(null);
    }

    static void popBegins(Object queue) {
        if (DISPATCHED.get() == queue) {
            DISPATCHED.set(null);
            Scope.current().takeMessage(null);
        }
    }

    /** Only a dispatcher is known to work on one message after another. */
    static void popEnds(Object message, Object queue) {
        try {
            Object subscription = message == null ? null : SUBSCRIPTION.of(message);
            if (subscription != null && DISPATCHER.of(subscription) != null && isOwn((String) SUBJECT.of(message))) {
                Object headers = HEADERS.of(message);
                DISPATCHED.set(queue);
                Scope.current().takeMessage(Operation.consume(Operation.NATS, headers == null ? null : (String) FIRST.of(headers, Operation.TRACEPARENT),
                        (String) SUBJECT.of(message), Operation.UNKNOWN, Operation.UNKNOWN, Operation.UNKNOWN));
            }
        } catch (ReflectiveOperationException e) {
            return;
        }
    }
}
