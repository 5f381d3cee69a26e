package underspan;

import java.io.File;
import java.io.FileDescriptor;
import java.lang.reflect.Field;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.util.BitSet;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/**
 * Knows which TCP connections were accepted, and which dialed, before the helper woke. Their first read or write does not
 * tell, as it may come in the middle of an exchange. One was accepted if the process listens on its local port.
 */
final class OlderSockets {
    private static final int SOL_SOCKET = 1;
    private static final int SO_ACCEPTCONN = 30;
    private static final int SO_PROTOCOL = 38;
    private static final int TCP = 6;

    /** The local port of each that no hook has met yet, by descriptor. It is negative for one that was dialed. */
    private static final Map<Integer, Integer> UNSEEN = new ConcurrentHashMap<>();

    private static volatile Method localPort;
    private static Method getOption;
    private static Field number;

    private OlderSockets() {}

    static void forgetAll() {
        UNSEEN.clear();
    }

    /** Called once the hooks are on, so that they see every connection that this does not. */
    static void find() throws ReflectiveOperationException {
        if (localPort == null) {
            Class<?> net = Class.forName("sun.nio.ch.Net");
            number = Member.open(FileDescriptor.class, FileDescriptor.class.getDeclaredField("fd"));
            getOption = Member.open(net, net.getDeclaredMethod("getIntOption0", FileDescriptor.class, boolean.class, int.class, int.class));
            localPort = Member.open(net, net.getDeclaredMethod("localPort", FileDescriptor.class));
        }
        BitSet listening = new BitSet();
        Map<Integer, Integer> ports = new HashMap<>();
        String[] names = new File("/proc/self/fd").list();
        FileDescriptor descriptor = new FileDescriptor();
        for (String name : names == null ? new String[0] : names) {
            number.setInt(descriptor, Integer.parseInt(name));
            int port = ask(getOption, descriptor, false, SOL_SOCKET, SO_PROTOCOL) == TCP ? ask(localPort, descriptor) : 0;
            if (port > 0 && ask(getOption, descriptor, false, SOL_SOCKET, SO_ACCEPTCONN) == 1) {
                listening.set(port);
            } else if (port > 0) {
                ports.put(Integer.valueOf(name), port);
            }
        }
        for (Map.Entry<Integer, Integer> socket : ports.entrySet()) {
            UNSEEN.put(socket.getKey(), listening.get(socket.getValue()) ? socket.getValue() : -socket.getValue());
        }
        for (Connection connection : Connection.all()) {
            settle(connection);
        }
    }

    /** Returns 0 for what is not a socket, or no longer. */
    private static int ask(Method method, Object... arguments) throws IllegalAccessException {
        try {
            return (Integer) method.invoke(null, arguments);
        } catch (InvocationTargetException e) {
            return 0;
        }
    }

    /** Called as a hook first meets a connection. */
    static void settle(Connection connection) throws IllegalAccessException {
        Integer port = UNSEEN.isEmpty() ? null : UNSEEN.remove(connection.number);
        if (port == null) {
            return;
        }
        FileDescriptor descriptor = new FileDescriptor();
        number.setInt(descriptor, connection.number);
        // The number may be another socket's by now.
        if (ask(localPort, descriptor) == Math.abs(port)) {
            connection.accepted = port > 0;
            connection.client = port < 0;
            if (connection.client) {
                connection.request = null;
            }
        }
    }

    /** Tells whether a SocketImpl has been accepted, and no hook has met it since the helper woke. */
    static boolean isUnseenServer(Object impl) throws ReflectiveOperationException {
        return !UNSEEN.isEmpty() && UNSEEN.getOrDefault(Connection.numberOf(Tls.descriptorOfImpl(impl)), 0) > 0;
    }

    /** Tells whether the current thread is reading a socket's stream, before Java 13. */
    static boolean isInRead() {
        for (StackTraceElement frame : new Throwable().getStackTrace()) {
            if (frame.getClassName().equals("java.net.SocketInputStream")) {
                return true;
            }
        }
        return false;
    }
}
