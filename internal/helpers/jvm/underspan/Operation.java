package underspan;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;

/** The making of a message for a queue, or the work on some that were delivered. See bpf/request/operations.h. */
class Operation extends Request {
    static final int KAFKA = 1;
    static final int RABBITMQ = 2;
    static final int NATS = 3;
    /** Stands for what is not known of a record. */
    static final int UNKNOWN = -1;
    static final String TRACEPARENT = "traceparent";

    private static final int PRODUCES = 12;
    private static final int CONSUMES = 13;
    private static final int GOES_ON = 14;
    private static final int ENDS = 15;

    private static final int RECORDS = 1;
    private static final int PARENT = 2;
    private static final int LINK = 3;
    private static final int ERROR = 4;
    private static final int ITEM = 32;
    private static final int MAX_TEXT = 255;
    private static final int MAX_ITEMS = 8191;

    final boolean produces;

    private final int system;
    /** Those that have yet to be sent, or null. */
    private ByteBuffer items;
    private boolean begun;

    Operation(int system, boolean produces) {
        super(null);
        this.system = system;
        this.produces = produces;
    }

    /** No connection has it in flight, so it is found by its name alone. */
    @Override
    final boolean isOver() {
        return true;
    }

    @Override
    long nameForCall() {
        return name;
    }

    /** Begins the making of a message, for the request of the running code. */
    static Operation produce(int system, String destination) {
        Operation operation = new Operation(system, true);
        Request parent = Scope.request();
        operation.addRecords(destination, UNKNOWN, UNKNOWN, UNKNOWN, 1, 0);
        operation.send(PRODUCES, parent == null || parent.isOver() ? null : parent, Calls.nameOf(parent));
        return operation;
    }

    /** Begins the work on one message, whose traceparent may be null. */
    static Operation consume(int system, String traceparent, String destination, int partition, long offset, long timestamp) {
        Operation operation = new Operation(system, false);
        if (traceparent != null) {
            operation.add(PARENT, traceparent);
        }
        operation.addRecords(destination, partition, offset, timestamp, 1, 0);
        operation.beginConsuming();
        return operation;
    }

    final void beginConsuming() {
        Calls.serving = true;
        send(CONSUMES, null, 0);
    }

    /** The timestamp is that of the first record, and spread how many milliseconds later that of the last is. */
    final synchronized void addRecords(String destination, int partition, long offset, long timestamp, int count, long spread) {
        int at = add(RECORDS, destination);
        items.putInt(at + 4, partition).putLong(at + 8, offset).putLong(at + 16, timestamp).putInt(at + 24, count);
        items.putInt(at + 28, (int) Math.max(0, Math.min(spread, Integer.MAX_VALUE)));
    }

    final void addLink(String traceparent) {
        add(LINK, traceparent);
    }

    final void fail(Object error) {
        add(ERROR, error.getClass().getName());
    }

    /** Returns where the item lies. */
    private synchronized int add(int kind, String text) {
        byte[] bytes = text.getBytes(UTF_8);
        int length = Math.min(bytes.length, MAX_TEXT);
        if (items != null && items.position() + ITEM + length > MAX_ITEMS) {
            flush();
        }
        if (items == null || items.remaining() < ITEM + length) {
            ByteBuffer more = ByteBuffer.allocate(2 * (ITEM + length + (items == null ? 0 : items.position()))).order(ByteOrder.LITTLE_ENDIAN);
            items = items == null ? more : more.put(items.array(), 0, items.position());
        }
        int at = items.position();
        items.put((byte) kind).put((byte) system).putShort((short) length).position(at + ITEM);
        items.put(bytes, 0, length);
        return at;
    }

    final void flush() {
        send(GOES_ON, null, 0);
    }

    /** Only the first time counts. */
    synchronized void end() {
        if (begun && !closed) {
            send(ENDS, null, 0);
        }
        closed = true;
    }

    private synchronized void send(int verb, Request served, long servedName) {
        ByteBuffer sent = items == null ? ByteBuffer.allocate(0) : ByteBuffer.wrap(items.array(), 0, items.position());
        items = null;
        begun = true;
        try {
            Kernel.operate(verb, name, served, servedName, sent);
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }
}
