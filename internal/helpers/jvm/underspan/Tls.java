package underspan;

import java.io.FileDescriptor;
import java.io.IOException;
import java.lang.ref.WeakReference;
import java.lang.reflect.InvocationTargetException;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;
import javax.net.ssl.SSLSocket;

/**
 * Shows the kernel the plaintext of the JDK's TLS.
 *
 * <p>An SSLEngine does not know its socket. But the start of each record that it makes is unique, so the channel that
 * such a record is written to is the engine's. That is known during the handshake, unless the connection is older than
 * the helper. Then a client's request waits to be shown until its record is written, and a server's engine is known by
 * the record that it is given.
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
    /** The first records that have been read from connections that were accepted before the helper woke. */
    private static final Map<Long, WeakReference<SocketChannel>> ARRIVALS = new ConcurrentHashMap<>();

    static {
        while (SESSIONS.size() < STRIPES) {
            SESSIONS.add(new WeakHashMap<Object, Session>());
        }
    }

    private static final class Session {
        volatile Connection connection;
        final long[] marks = new long[MARKS_PER_SESSION];
        int marked;
        WeakReference<SocketChannel> channel;
        /** The last plaintext that it has taken while its connection was not known, and the request of that moment. */
        ByteBuffer unshown;
        Request unshownFor;

        /** Returns null while that is not known. */
        Connection connection() throws ReflectiveOperationException {
            Connection known = connection;
            // The connections are forgotten while the helper sleeps.
            SocketChannel own = known == null || known.isOpen() ? null : channel.get();
            if (own != null && own.isOpen()) {
                connection = known = Connection.of(own);
                known.hasEngine = true;
            }
            return known;
        }

        synchronized void bind(SocketChannel own) throws IOException, ReflectiveOperationException {
            Connection found = Connection.of(own);
            if (unshown != null && (found.lent || unshownFor == Scope.request())) {
                send(found, unshown);
            }
            unshown = null;
            unshownFor = null;
            channel = new WeakReference<>(own);
            connection = found;
            found.hasEngine = true;
            for (long mark : marks) {
                MARKS.remove(mark);
            }
        }

        /** Returns false if the connection has become known meanwhile. */
        synchronized boolean hold(ByteBuffer plaintext, boolean out, boolean continues) {
            if (connection != null) {
                return false;
            }
            ByteBuffer before = continues && unshown != null ? unshown : ByteBuffer.allocate(0);
            unshown = null;
            unshownFor = Scope.request();
            // It takes no more than one record's worth at a time.
            if (out && marked < MARKS_PER_SESSION) {
                unshown = ByteBuffer.allocate(before.remaining() + plaintext.remaining()).put(before).put(plaintext);
                unshown.flip();
            }
            return true;
        }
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

    /** Takes a socket with or without TLS, and may return null. */
    static Connection connectionOf(Socket socket) throws ReflectiveOperationException {
        return socket instanceof SSLSocket ? connectionOfSocket(socket) : connectionOfImpl(IMPL.of(socket));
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
            if (session == null) {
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
    static void movedPlaintext(Object engine, ByteBuffer[] buffers, int offset, boolean out) throws IOException, ReflectiveOperationException {
        Session session = sessionOf(engine);
        boolean held = false;
        int[] positions = Scope.current().positions;
        // There are none if the call began before the helper woke.
        for (int i = 0; positions != null && i < positions.length; i++) {
            ByteBuffer plaintext = buffers[offset + i].duplicate();
            plaintext.flip().position(positions[i]);
            if (!plaintext.hasRemaining()) {
                continue;
            }
            if (session.connection == null && session.hold(plaintext, out, held)) {
                held = true;
            } else if (out) {
                send(session.connection(), plaintext);
            } else {
                receive(session.connection(), plaintext, false);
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

    static void channelGathers(SocketChannel channel, ByteBuffer[] buffers, int offset, int length)
            throws IOException, ReflectiveOperationException {
        if (!MARKS.isEmpty() && hasAll(buffers, offset, length)) {
            for (int i = offset; i < offset + length; i++) {
                channelWrites(channel, buffers[i]);
            }
        }
    }

    /** Called before a channel is given bytes. */
    static void channelWrites(SocketChannel channel, ByteBuffer bytes) throws IOException, ReflectiveOperationException {
        Session session = MARKS.isEmpty() || bytes == null ? null : MARKS.get(mark(bytes, bytes.position(), bytes.remaining()));
        if (session != null) {
            session.bind(channel);
        }
    }

    /** Called when a channel has put length bytes before the buffer's position. */
    static void channelRead(SocketChannel channel, ByteBuffer bytes, int length) throws ReflectiveOperationException {
        int at = bytes.position() - length;
        if (at < 0 || !isRecord(bytes, at, length)) {
            return;
        }
        Connection connection = Connection.of(channel);
        long mark = connection.accepted && !connection.secure && connection.arrivals++ < MARKS_PER_SESSION ? mark(bytes, at, length) : 0;
        if (mark == 0) {
            return;
        }
        if (ARRIVALS.size() >= MAX_MARKS) {
            ARRIVALS.clear();
        }
        if (ARRIVALS.putIfAbsent(mark, new WeakReference<>(channel)) != null) {
            ARRIVALS.remove(mark);
        }
    }

    /** Called before an engine is given records. */
    static void takesRecords(Object engine, ByteBuffer records) throws IOException, ReflectiveOperationException {
        WeakReference<SocketChannel> from = ARRIVALS.isEmpty() || records == null ? null
                : ARRIVALS.remove(mark(records, records.position(), records.remaining()));
        SocketChannel channel = from == null ? null : from.get();
        if (channel != null && channel.isOpen() && sessionOf(engine).connection == null) {
            sessionOf(engine).bind(channel);
        }
    }

    static void forgetArrivals() {
        ARRIVALS.clear();
    }

    private static boolean isRecord(ByteBuffer bytes, int at, int available) {
        return available >= MIN_MARKED && bytes.get(at) >= 20 && bytes.get(at) <= 23 && bytes.get(at + 1) == 3;
    }

    /** Returns a hash of the start of a record, or 0 if there is none that can be told from others. */
    private static long mark(ByteBuffer bytes, int at, int available) {
        if (!isRecord(bytes, at, available)) {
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
