import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.io.InputStream;
import java.net.InetSocketAddress;
import java.net.URI;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;

/** The Java service of programs/late-service. */
public final class Late {
    private static final ScheduledExecutorService TIMER = Executors.newScheduledThreadPool(8);

    private Late() {}

    private static void call(String rest) {
        try (InputStream body = URI.create("http://" + System.getenv("BACKEND") + "/" + rest).toURL().openStream()) {
            body.readAllBytes();
        } catch (IOException e) {
            System.err.println(e);
        }
    }

    private static void poll(String rest, int n) {
        TIMER.schedule(() -> {
            call(rest + "/" + n);
            poll(rest, n + 1);
        }, 1, TimeUnit.SECONDS);
    }

    public static void main(String[] args) throws IOException {
        System.setProperty("sun.net.httpserver.maxIdleConnections", "1024");
        String[] listen = System.getenv("LISTEN").split(":");
        HttpServer server = HttpServer.create(new InetSocketAddress(listen[0], Integer.parseInt(listen[1])), 1024);
        server.createContext("/", exchange -> {
            String[] path = exchange.getRequestURI().getPath().split("/", 4);
            if (path[1].equals("poll")) {
                poll(path[2] + "/" + path[3], 1);
            } else {
                TIMER.schedule(() -> call(path[3]), Integer.parseInt(path[2]), TimeUnit.MILLISECONDS);
            }
            exchange.sendResponseHeaders(200, -1);
            exchange.close();
        });
        server.setExecutor(Executors.newFixedThreadPool(16));
        server.start();
        System.err.println("ready listen=" + listen[0] + ":" + server.getAddress().getPort());
    }
}
