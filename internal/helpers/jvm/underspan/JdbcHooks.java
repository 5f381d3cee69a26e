package underspan;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.Socket;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;

/** Tells each agent the query of each statement that pgjdbc has named, as that is first used. */
final class JdbcHooks {
    /** The number of the framer in bpf/protocols/postgres.h. */
    private static final int POSTGRES = 3;
    private static final int STRIPES = 16;

    private static final Member NAME = new Member("encodedStatementName");
    private static final Member QUERY = new Member("getNativeSql()");
    private static final Member STREAM = new Member("pgStream");
    private static final Member SOCKET = new Member("connection");

    /** After which greeting a statement was told, by its name, which is another array for each. */
    private static final List<Map<byte[], Integer>> TOLD = new ArrayList<>();

    static {
        while (TOLD.size() < STRIPES) {
            TOLD.add(new WeakHashMap<byte[], Integer>());
        }
    }

    private JdbcHooks() {}

    static void statementIsBound(Object executor, Object statement) throws Exception {
        Connection connection;
        String text;
        try {
            byte[] name = (byte[]) NAME.of(statement);
            if (name == null || !isNews(name)) {
                return;
            }
            connection = Tls.connectionOf((Socket) SOCKET.of(STREAM.of(executor)));
            String query = (String) QUERY.of(statement);
            text = new String(name, UTF_8) + '\0' + query.substring(0, Math.min(query.length(), Kernel.MAX_REPORT)) + '\0';
        } catch (ReflectiveOperationException | RuntimeException e) {
            return; // It is another kind of socket or release, whose spans say what is unknown.
        }
        if (connection != null && connection.isOpen()) {
            Kernel.report(Kernel.STATEMENT, connection.number, POSTGRES, text.getBytes(UTF_8));
        }
    }

    private static boolean isNews(byte[] name) {
        Map<byte[], Integer> told = TOLD.get(System.identityHashCode(name) >> 16 & STRIPES - 1);
        Integer greeting = Kernel.greetings;
        synchronized (told) {
            return !greeting.equals(told.put(name, greeting));
        }
    }
}
