package underspan;

import static java.nio.charset.StandardCharsets.US_ASCII;

import java.io.IOException;
import java.util.List;
import java.util.Map;

/** Follows records through Kafka's own client. A release that lacks a member has only the spans that its sockets show. */
final class KafkaHooks {
    private static final String RECORD = "org.apache.kafka.clients.consumer.ConsumerRecord";

    private static final Member TOPIC = new Member("topic()");
    private static final Member PARTITION = new Member("partition()");
    private static final Member OFFSET = new Member("offset()");
    private static final Member TIMESTAMP = new Member("timestamp()");
    private static final Member HEADERS = new Member("headers()");
    private static final Member LAST_HEADER = new Member("lastHeader(String)");
    private static final Member VALUE = new Member("value()");
    private static final Member READ_ONLY = new Member("isReadOnly");
    private static final Member LIST = new Member("headers");
    private static final Member RECORDS = new Member("records");

    /** The headers of the record that a thread is sending, behind the last of which some were added. */
    private static final ThreadLocal<List<?>> ADDED = new ThreadLocal<>();

    /** What a poll has brought. It gets a span only if a call is made for it, and not for one of its records. */
    private static final class Batch extends Operation {
        private Map<?, ?> byPartition;

        Batch(Map<?, ?> byPartition) {
            super(KAFKA, false);
            this.byPartition = byPartition;
        }

        @Override
        synchronized long nameForCall() {
            if (byPartition != null) {
                beginConsuming();
                try {
                    for (Object records : byPartition.values()) {
                        add((List<?>) records);
                    }
                } catch (ReflectiveOperationException | RuntimeException e) {
                    // It has fewer links.
                }
                byPartition = null;
                flush();
                if (closed) {
                    closed = false;
                    end();
                }
            }
            return name;
        }

        private void add(List<?> records) throws ReflectiveOperationException {
            for (int from = 0, at = 0; at < records.size(); at++) {
                Object record = records.get(at);
                String traceparent = traceparentOf(record);
                if (traceparent != null) {
                    addLink(traceparent);
                }
                if (at + 1 == records.size() || (Long) OFFSET.of(records.get(at + 1)) != (Long) OFFSET.of(record) + 1) {
                    Object first = records.get(from);
                    long time = (Long) TIMESTAMP.of(first);
                    addRecords((String) TOPIC.of(first), (Integer) PARTITION.of(first), (Long) OFFSET.of(first), time, at + 1 - from,
                            (Long) TIMESTAMP.of(record) - time);
                    from = at + 1;
                }
            }
        }
    }

    private KafkaHooks() {}

    private static String traceparentOf(Object record) throws ReflectiveOperationException {
        Object header = LAST_HEADER.of(HEADERS.of(record), Operation.TRACEPARENT);
        byte[] value = header == null ? null : (byte[]) VALUE.of(header);
        return value == null ? null : new String(value, US_ASCII);
    }

    static void recordIsSent(Object record) throws IOException {
        Operation made = null;
        try {
            // One that has a context is another tracer's, or passes on what it was given.
            if (record != null && traceparentOf(record) == null) {
                Calls.serving = true;
                made = Operation.produce(Operation.KAFKA, (String) TOPIC.of(record));
                addHeaders(HEADERS.of(record), Asker.headersFor(made));
            }
        } catch (ReflectiveOperationException e) {
            // It is sent as it is.
        }
        Scope.enter(made);
    }

    /** A record that has been sent before may be shared by threads. */
    private static void addHeaders(Object headers, String[] added) throws ReflectiveOperationException {
        if (added.length == 0 || (Boolean) READ_ONLY.of(headers)) {
            return;
        }
        List<?> list = (List<?>) LIST.of(headers);
        int before = list.size();
        for (int i = 0; i < added.length; i += 2) {
            if (LAST_HEADER.of(headers, added[i]) == null) {
                headers.getClass().getMethod("add", String.class, byte[].class).invoke(headers, added[i], added[i + 1].getBytes(US_ASCII));
            }
        }
        ADDED.set(list.subList(before, list.size()));
    }

    /** The application gets its record back as it was. */
    static void recordIsQueued() {
        Scope.leave();
        List<?> added = ADDED.get();
        if (added != null) {
            ADDED.set(null);
            try {
                added.clear();
            } catch (RuntimeException e) {
                // A serializer has added headers of its own behind them.
            }
        }
    }

    static void recordIsRefused(Object error) {
        finish(Scope.request(), error);
    }

    static void recordIsAcknowledged(Object callback, Object metadata, Object error) {
        Request made = Tasks.ownerOf(callback);
        try {
            if (made instanceof Operation && metadata != null && error == null) {
                ((Operation) made).addRecords((String) TOPIC.of(metadata), (Integer) PARTITION.of(metadata), (Long) OFFSET.of(metadata),
                        (Long) TIMESTAMP.of(metadata), 1, 0);
            }
        } catch (ReflectiveOperationException e) {
            // Its consumer is not joined to it.
        }
        finish(made, error);
    }

    private static void finish(Request made, Object error) {
        if (made instanceof Operation && ((Operation) made).produces) {
            if (error != null) {
                ((Operation) made).fail(error);
            }
            ((Operation) made).end();
        }
    }

    static void pollBegins() {
        Scope.current().takeBatch(null);
    }

    static void pollEnds(Object records) {
        try {
            Map<?, ?> byPartition = records == null ? null : (Map<?, ?>) RECORDS.of(records);
            if (byPartition != null && !byPartition.isEmpty()) {
                Calls.serving = true;
                Scope.current().takeBatch(new Batch(byPartition));
            }
        } catch (ReflectiveOperationException | ClassCastException e) {
            return;
        }
    }

    static void recordIsNext(Object record) {
        if (record == null) {
            Scope.current().takeMessage(null);
        }
    }

    static void recordIsTaken(Object record) {
        if (record == null || !record.getClass().getName().equals(RECORD)) {
            return;
        }
        Scope scope = Scope.current();
        scope.takeMessage(null);
        try {
            scope.takeMessage(Operation.consume(Operation.KAFKA, traceparentOf(record), (String) TOPIC.of(record),
                    (Integer) PARTITION.of(record), (Long) OFFSET.of(record), (Long) TIMESTAMP.of(record)));
        } catch (ReflectiveOperationException e) {
            return;
        }
    }
}
