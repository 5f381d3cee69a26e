import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.ByteArrayOutputStream;
import java.io.FileInputStream;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.net.HttpURLConnection;
import java.net.InetSocketAddress;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.Executors;
import okhttp3.Headers;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.RequestBody;
import org.apache.http.client.methods.RequestBuilder;
import org.apache.http.entity.ByteArrayEntity;
import org.apache.http.impl.client.CloseableHttpClient;
import org.apache.http.impl.client.HttpClients;

/** Does what caller.mjs does, with Java's clients as they come. It trusts the certificate in the file TRUSTED. */
public final class Caller {
    private Caller() {}

    private static byte[] drain(InputStream stream) throws IOException {
        try (InputStream in = stream) {
            ByteArrayOutputStream all = new ByteArrayOutputStream();
            byte[] part = new byte[4096];
            for (int n; (n = in.read(part)) >= 0; ) {
                all.write(part, 0, n);
            }
            return all.toByteArray();
        }
    }

    private static byte[] withUrlConnection(URI uri, Map<String, String> headers, byte[] body) throws IOException {
        HttpURLConnection connection = (HttpURLConnection) uri.toURL().openConnection();
        headers.forEach(connection::setRequestProperty);
        if (body != null) {
            connection.setDoOutput(true);
            connection.setFixedLengthStreamingMode(body.length);
            try (OutputStream out = connection.getOutputStream()) {
                // Each part that looks like a request is a write of its own.
                for (String part : new String(body, StandardCharsets.ISO_8859_1).split("(?=GET )")) {
                    out.write(part.getBytes(StandardCharsets.ISO_8859_1));
                    out.flush();
                }
            }
        }
        return drain(connection.getInputStream());
    }

    private static final class Apache {
        private static final CloseableHttpClient CLIENT = HttpClients.createDefault();

        static byte[] call(URI uri, Map<String, String> headers, byte[] body) throws IOException {
            RequestBuilder request = body == null ? RequestBuilder.get(uri) : RequestBuilder.post(uri).setEntity(new ByteArrayEntity(body));
            headers.forEach(request::addHeader);
            return drain(CLIENT.execute(request.build()).getEntity().getContent());
        }
    }

    private static final class OkHttp {
        private static final OkHttpClient CLIENT = new OkHttpClient();

        static byte[] call(URI uri, Map<String, String> headers, byte[] body) throws IOException {
            Request.Builder request = new Request.Builder().url(uri.toString()).headers(Headers.of(headers));
            return CLIENT.newCall((body == null ? request : request.post(RequestBody.create(null, body))).build()).execute().body().bytes();
        }
    }

    /** It needs Java 11. */
    private static final class Modern {
        private static final HttpClient CLIENT = HttpClient.newBuilder().followRedirects(HttpClient.Redirect.NORMAL).build();

        static byte[] call(URI uri, Map<String, String> headers, byte[] body) throws IOException, InterruptedException {
            HttpRequest.Builder request = HttpRequest.newBuilder(uri);
            headers.forEach(request::header);
            if (body != null) {
                request.POST(HttpRequest.BodyPublishers.ofByteArray(body));
            }
            return CLIENT.send(request.build(), HttpResponse.BodyHandlers.ofByteArray()).body();
        }
    }

    private static byte[] answer(HttpExchange exchange) throws IOException, InterruptedException {
        String[] path = exchange.getRequestURI().getPath().split("/", 4);
        URI uri = URI.create(System.getenv(path[2].toUpperCase(Locale.ROOT)) + "/" + path[3]);
        Map<String, String> headers = new HashMap<>();
        exchange.getRequestHeaders().forEach((name, values) -> {
            if (name.startsWith("Call-")) {
                headers.put(name.substring("Call-".length()), values.get(0));
            }
        });
        byte[] body = exchange.getRequestMethod().equals("POST") ? drain(exchange.getRequestBody()) : null;
        switch (path[1]) {
            case "url":
                return withUrlConnection(uri, headers, body);
            case "apache":
                return Apache.call(uri, headers, body);
            case "okhttp":
                return OkHttp.call(uri, headers, body);
            default:
                return Modern.call(uri, headers, body);
        }
    }

    private static void serve(HttpExchange exchange) {
        try {
            byte[] answer = answer(exchange);
            exchange.sendResponseHeaders(200, answer.length);
            exchange.getResponseBody().write(answer);
        } catch (IOException | InterruptedException | RuntimeException | LinkageError e) {
            e.printStackTrace();
        } finally {
            exchange.close();
        }
    }

    public static void main(String[] args) throws Exception {
        String trusted = System.getenv("TRUSTED");
        KeyStore store = KeyStore.getInstance("JKS");
        store.load(null, null);
        try (InputStream in = new FileInputStream(trusted); OutputStream out = new FileOutputStream(trusted + ".jks")) {
            store.setCertificateEntry("callee", CertificateFactory.getInstance("X.509").generateCertificate(in));
            store.store(out, new char[0]);
        }
        System.setProperty("javax.net.ssl.trustStore", trusted + ".jks");
        System.setProperty("sun.net.httpserver.nodelay", "true");

        String[] listen = System.getenv("LISTEN").split(":");
        HttpServer server = HttpServer.create(new InetSocketAddress(listen[0], Integer.parseInt(listen[1])), 1024);
        server.setExecutor(Executors.newFixedThreadPool(8));
        server.createContext("/", Caller::serve);
        server.start();
        System.err.println("ready listen=" + listen[0] + ":" + server.getAddress().getPort());
    }
}
