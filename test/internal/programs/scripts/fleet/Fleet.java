import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.util.concurrent.Executors;

/** Answers /relay/REST with /REST at BACKEND, through an HttpClient with its defaults, which asks for h2c each time. */
public final class Fleet {
    private static final HttpClient CLIENT = HttpClient.newHttpClient();

    private Fleet() {}

    private static void relay(HttpExchange exchange) throws IOException {
        URI uri = URI.create("http://" + System.getenv("BACKEND") + exchange.getRequestURI().getPath().substring("/relay".length()));
        try (exchange) {
            byte[] body = CLIENT.send(HttpRequest.newBuilder(uri).build(), HttpResponse.BodyHandlers.ofByteArray()).body();
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
        } catch (InterruptedException e) {
            throw new IOException(e);
        }
    }

    public static void main(String[] args) throws IOException {
        System.setProperty("sun.net.httpserver.nodelay", "true");
        String host = System.getenv("LISTEN").split(":")[0];
        HttpServer server = HttpServer.create(new InetSocketAddress(host, 0), 128);
        server.createContext("/", Fleet::relay);
        server.setExecutor(Executors.newFixedThreadPool(8));
        server.start();
        System.err.println("ready listen=" + host + ":" + server.getAddress().getPort());
    }
}
