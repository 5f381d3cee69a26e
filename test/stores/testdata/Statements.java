import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** The service with JDBC. It has one connection, and runs each call of a plan that is a query and one argument. */
public final class Statements {
    private static final Pattern ADDRESS = Pattern.compile("\"Address\":\"([^\"]*)\"");
    private static final Pattern CALL = Pattern.compile("\\[\"([^\"]*)\",\"([^\"]*)\"]");

    private static Connection connection;

    private Statements() {}

    private static void serve(HttpExchange exchange) throws IOException {
        String plan = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8).replace("\\u0026", "&");
        String outcome = "{}";
        try {
            Matcher address = ADDRESS.matcher(plan);
            if (connection == null && address.find()) {
                connection = DriverManager.getConnection(address.group(1));
            }
            for (Matcher call = CALL.matcher(plan); call.find(); ) {
                try (PreparedStatement statement = connection.prepareStatement(call.group(1))) {
                    statement.setString(1, call.group(2));
                    statement.execute();
                }
            }
        } catch (SQLException e) {
            outcome = e.toString();
        }
        exchange.sendResponseHeaders(200, outcome.length());
        exchange.getResponseBody().write(outcome.getBytes(StandardCharsets.US_ASCII));
        exchange.close();
    }

    public static void main(String[] args) throws IOException {
        String[] listen = System.getenv("LISTEN").split(":");
        HttpServer server = HttpServer.create(new InetSocketAddress(listen[0], Integer.parseInt(listen[1])), 0);
        server.createContext("/", Statements::serve);
        server.start();
        System.err.println("ready listen=" + listen[0] + ":" + server.getAddress().getPort());
    }
}
