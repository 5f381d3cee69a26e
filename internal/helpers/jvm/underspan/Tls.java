package underspan;

import java.io.FileDescriptor;
import java.io.IOException;
import java.lang.reflect.InvocationTargetException;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;

/**
 * Shows the kernel the plaintext of the JDK's TLS.
 *
 * <p>An SSLEngine does not know its socket. But the start of each record that it makes is unique, so the channel that
 * such a record is written to is the engine's.
 */
final class Tls {
    private static final int RECORD_HEADER = 5;
    /** A shorter record has nothing random in it. */
    private static final int MIN_MARKED = 21;
    /** This reaches past a hello's session ID, as the random of a HelloRetryRequest is a constant. */
    private static final int MAX_MARKED = 76;
    private static final int MARKS_PER_SESSION = 8;
    private static final int MAX_MARKS = 16384;
    private static final int STRIPES = 16;

    private static final Member OUTER = new Member("this$0");
    private static final Member CONTEXT = new Member("tc");
    private static final Member TRANSPORT = new Member("transport");
    private static final Member SELF = new Member("self");
    private static final Member IMPL = new Member("impl");
    private static final Member DESCRIPTOR = new Member("getFileDescriptor()");

    /** By engine, for as long as that lives. */
    private static final List<Map<Object, Session>> SESSIONS = new ArrayList<>();
    /** The records that engines have made whose sockets are not known yet. */
    private static final Map<Long, Session> MARKS = new ConcurrentHashMap<>();

    static {
        while (SESSIONS.size() < STRIPES) {
            SESSIONS.add(new WeakHashMap<Object, Session>());
        }
    }

    private static final class Session {
        volatile Connection connection;
        final long[] marks = new long[MARKS_PER_SESSION];
        int marked;
    }

    private Tls() {}

    /** Returns the connection of a SocketImpl. */
    static Connection connectionOfImpl(Object impl) throws ReflectiveOperationException {
        return Connection.of(descriptorOfImpl(impl));
    }

    /** Returns null if there is none, as may be with a SocketImpl of the application's. */
    static FileDescriptor descriptorOfImpl(Object impl) throws ReflectiveOperationException {
        try {
            return impl == null ? null : (FileDescriptor) DESCRIPTOR.of(impl);
        } catch (InvocationTargetException e) {
            return null;
        }
    }

    /** Returns null for TLS inside TLS. */
    private static Connection connectionOfSocket(Object secure) throws ReflectiveOperationException {
        Socket below = (Socket) SELF.of(secure);
        if (below != secure && below.getClass() == secure.getClass()) {
            return null;
        }
        SocketChannel channel;
        try {
            channel = below == secure ? null : below.getChannel();
        } catch (RuntimeException e) {
            return null; // It is of a class of the application's.
        }
        return channel != null ? Connection.of(channel) : connectionOfImpl(IMPL.of(below));
    }

    /** Takes an SSLSocket's OutputRecord. */
    static Connection connectionOfRecord(Object record) throws ReflectiveOperationException {
        return connectionOfSocket(TRANSPORT.of(CONTEXT.of(record)));
    }

    static void socketWrites(Object record, ByteBuffer plaintext) throws IOException, ReflectiveOperationException {
        send(connectionOfRecord(record), plaintext);
    }

    static void socketRead(Object stream, ByteBuffer plaintext) throws IOException, ReflectiveOperationException {
        receive(connectionOfSocket(OUTER.of(stream)), plaintext, true);
    }

    private static void send(Connection connection, ByteBuffer plaintext) throws IOException {
        if (connection != null && connection.isOpen() && plaintext.hasRemaining()) {
            connection.secure = true;
            Calls.sending(connection);
            Kernel.show(Kernel.SENDS, connection.number, plaintext);
        }
    }

    private static void receive(Connection connection, ByteBuffer plaintext, boolean fromStream) throws IOException {
        if (connection != null && connection.isOpen() && plaintext.hasRemaining()) {
            connection.secure = true;
            Calls.received(connection, true, fromStream);
            Kernel.show(Kernel.RECEIVED, connection.number, plaintext);
        }
    }

    private static Session sessionOf(Object engine) {
        Map<Object, Session> sessions = SESSIONS.get(System.identityHashCode(engine) >> 16 & STRIPES - 1);
        synchronized (sessions) {
            Session session = sessions.get(engine);
            // The connections are forgotten while no agent listens.
            if (session == null || session.connection != null && !session.connection.isOpen()) {
                session = new Session();
                sessions.put(engine, session);
            }
            return session;
        }
    }

    /** Tells whether the JDK will accept these arguments. */
    private static boolean hasAll(ByteBuffer[] buffers, int offset, int length) {
        if (buffers == null || offset < 0 || length < 0 || offset > buffers.length - length) {
            return false;
        }
        for (int i = offset; i < offset + length; i++) {
            if (buffers[i] == null) {
                return false;
            }
        }
        return true;
    }

    /** Called before an engine takes plaintext from the buffers, or puts it there. */
    static void notePositions(ByteBuffer[] buffers, int offset, int length) {
        Scope scope = Scope.current();
        int[] positions = new int[hasAll(buffers, offset, length) ? length : 0];
        for (int i = 0; i < positions.length; i++) {
            positions[i] = buffers[offset + i].position();
        }
        scope.positions = positions;
    }

    /** Called after that. */
    static void movedPlaintext(Object engine, ByteBuffer[] buffers, int offset, boolean out) throws IOException {
        Connection connection = sessionOf(engine).connection;
        int[] positions = Scope.current().positions;
        // There are none if the call began before the helper woke.
        for (int i = 0; positions != null && i < positions.length; i++) {
            ByteBuffer plaintext = buffers[offset + i].duplicate();
            plaintext.flip().position(positions[i]);
            if (out) {
                send(connection, plaintext);
            } else {
                receive(connection, plaintext, false);
            }
        }
    }

    /** Called when an engine has put length bytes of records before the buffer's position. */
    static void madeRecords(Object engine, ByteBuffer records, int length) {
        Session session = sessionOf(engine);
        long mark = session.connection == null ? mark(records, records.position() - length, length) : 0;
        synchronized (session) {
            if (mark == 0 || session.marked == MARKS_PER_SESSION) {
                return;
            }
            session.marks[session.marked++] = mark;
        }
        if (MARKS.size() >= MAX_MARKS) {
            MARKS.clear();
        }
        if (MARKS.putIfAbsent(mark, session) != null) {
            MARKS.remove(mark);
        }
    }

    static void channelGathers(SocketChannel channel, ByteBuffer[] buffers, int offset, int length) throws ReflectiveOperationException {
        if (!MARKS.isEmpty() && hasAll(buffers, offset, length)) {
            for (int i = offset; i < offset + length; i++) {
                channelWrites(channel, buffers[i]);
            }
        }
    }

    /** Called before a channel is given bytes. */
    static void channelWrites(SocketChannel channel, ByteBuffer bytes) throws ReflectiveOperationException {
        Session session = MARKS.isEmpty() || bytes == null ? null : MARKS.get(mark(bytes, bytes.position(), bytes.remaining()));
        if (session == null) {
            return;
        }
        session.connection = Connection.of(channel);
        session.connection.hasEngine = true;
        synchronized (session) {
            for (long mark : session.marks) {
                MARKS.remove(mark);
            }
        }
    }

    /** Returns a hash of the start of a record, or 0 if there is none that can be told from others. */
    private static long mark(ByteBuffer bytes, int at, int available) {
        if (available < MIN_MARKED || bytes.get(at) < 20 || bytes.get(at) > 23 || bytes.get(at + 1) != 3) {
            return 0;
        }
        int length = Math.min(RECORD_HEADER + ((bytes.get(at + 3) & 0xff) << 8 | bytes.get(at + 4) & 0xff), MAX_MARKED);
        if (length < MIN_MARKED || length > available) {
            return 0;
        }
        long hash = 0;
        for (int i = at; i < at + length; i++) {
            hash = (hash ^ bytes.get(i) & 0xff) * 0x100000001b3L;
        }
        return hash;
    }
}
