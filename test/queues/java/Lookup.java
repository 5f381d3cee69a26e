import com.sun.net.httpserver.HttpServer;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.concurrent.Executors;

/** Answers GET /dns/ID with a lookup. protocols_test.go lists its spans. */
public final class Lookup {
    private Lookup() {}

    public static void main(String[] arguments) throws Exception {
        HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
        server.setExecutor(Executors.newFixedThreadPool(4));
        server.createContext("/dns/", exchange -> {
            try (exchange) {
                InetAddress.getByName(exchange.getRequestURI().getPath().substring("/dns/".length()) + "x");
                exchange.sendResponseHeaders(200, -1);
            }
        });
        server.start();
        System.err.println("ready listen=127.0.0.1:" + server.getAddress().getPort());
    }
}
