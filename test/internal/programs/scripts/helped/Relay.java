import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import com.sun.net.httpserver.HttpsConfigurator;
import com.sun.net.httpserver.HttpsServer;
import java.io.BufferedReader;
import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.File;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.net.HttpURLConnection;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.Base64;
import java.util.Queue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.Executor;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.ForkJoinPool;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicBoolean;
import javax.net.ssl.HttpsURLConnection;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLEngine;
import javax.net.ssl.TrustManager;
import javax.net.ssl.X509ExtendedTrustManager;

/**
 * A Java service that sleeps and then calls BACKEND (HOST:PORT) over the scheme in CALLS, in the way that the first
 * segment of the path names. It serves the scheme in SERVE: with com.sun.net.httpserver or, if SETUP is "sockets", with
 * a thread for each connection. If SETUP is "virtual", its handlers and tasks run on virtual threads. It runs on
 * Java 8, where it does without HttpClient.
 */
public final class Relay {
    private static final String[] MIXED = {"pool", "submit", "scheduled", "forkjoin", "future", "client", "blocking"};
    private static final String CALLS = env("CALLS", "http");
    private static final String ORIGIN = (CALLS.equals("http") ? "http://" : "https://") + env("BACKEND", "");
    private static final ScheduledExecutorService TIMER = Executors.newScheduledThreadPool(4);
    private static final ForkJoinPool FORK_JOIN = new ForkJoinPool(4);
    private static final BlockingQueue<Runnable> JOBS = new LinkedBlockingQueue<>();
    private static final Queue<Runnable> SERIAL = new ConcurrentLinkedQueue<>();
    private static final boolean JAVA_8 = System.getProperty("java.version").startsWith("1.");
    private static final AtomicBoolean WORKING = new AtomicBoolean();

    /** It reads the requests too, so a thread that has read one goes on to work for others. */
    private static ExecutorService pool;
    private static SSLContext tls;
    private static CompletableFuture<Void> tick = CompletableFuture.completedFuture(null);

    private Relay() {}

    private static String env(String name, String preset) {
        return System.getenv().getOrDefault(name, preset);
    }

    private static <T> T unchecked(Callable<T> action) {
        try {
            return action.call();
        } catch (Exception e) {
            throw new IllegalStateException(e);
        }
    }

    private static String get(String url) {
        return unchecked(() -> {
            HttpURLConnection connection = (HttpURLConnection) URI.create(url).toURL().openConnection();
            try (InputStream body = connection.getInputStream()) {
                ByteArrayOutputStream all = new ByteArrayOutputStream();
                byte[] part = new byte[4096];
                for (int n; (n = body.read(part)) >= 0; ) {
                    all.write(part, 0, n);
                }
                return all.toString("ISO-8859-1");
            }
        });
    }

    /** All that needs Java 11. */
    private static final class Modern {
        /** One HTTP/2 connection would not be allowed enough streams. */
        private static final HttpClient[] CLIENTS = new HttpClient[2];

        private static synchronized HttpClient client() {
            int which = ThreadLocalRandom.current().nextInt(CLIENTS.length);
            if (CLIENTS[which] == null) {
                CLIENTS[which] = HttpClient.newBuilder().sslContext(tls)
                        .version(CALLS.equals("h2") ? HttpClient.Version.HTTP_2 : HttpClient.Version.HTTP_1_1).build();
            }
            return CLIENTS[which];
        }

        static CompletableFuture<String> sendAsync(String url) {
            return client().sendAsync(HttpRequest.newBuilder(URI.create(url)).build(), HttpResponse.BodyHandlers.ofString(StandardCharsets.ISO_8859_1))
                    .thenApply(HttpResponse::body);
        }

        static String send(String url) throws IOException, InterruptedException {
            return client().send(HttpRequest.newBuilder(URI.create(url)).build(), HttpResponse.BodyHandlers.ofString()).body();
        }
    }

    private static Executor after(int millis) {
        return JAVA_8 ? task -> TIMER.schedule(() -> pool.execute(task), millis, TimeUnit.MILLISECONDS)
                : CompletableFuture.delayedExecutor(millis, TimeUnit.MILLISECONDS, pool);
    }

    private static CompletableFuture<String> answer(String way, String path) {
        String url = ORIGIN + path;
        int millis = ThreadLocalRandom.current().nextInt(21);
        Executor later = after(millis);
        CompletableFuture<String> answer = new CompletableFuture<>();
        Runnable call = () -> answer.complete(get(url));
        switch (way) {
            case "mixed":
                return answer(MIXED[ThreadLocalRandom.current().nextInt(MIXED.length)], path);
            case "pool":
                later.execute(call);
                return answer;
            case "submit":
                later.execute(() -> pool.submit(call));
                return answer;
            case "scheduled":
                TIMER.schedule(call, millis, TimeUnit.MILLISECONDS);
                return answer;
            case "forkjoin":
                later.execute(() -> FORK_JOIN.execute(call));
                return answer;
            case "future":
                // Another request's timer may be what completes this one's stage.
                return nextTick(millis).thenApplyAsync(none -> url, FORK_JOIN).thenApply(Relay::get);
            case "client":
                return JAVA_8 ? CompletableFuture.supplyAsync(() -> get(url), later)
                        : CompletableFuture.supplyAsync(() -> url, later).thenCompose(Modern::sendAsync);
            case "blocking":
                return CompletableFuture.completedFuture(unchecked(() -> {
                    Thread.sleep(millis);
                    return JAVA_8 || millis % 2 == 0 ? get(url) : Modern.send(url);
                }));
            case "batched":
                // A worker of the application's own, which the first request starts.
                JOBS.add(call);
                if (!WORKING.getAndSet(true)) {
                    pool.execute(Relay::work);
                }
                return answer.thenApplyAsync(body -> body, after(50));
            case "serial":
                // One task runs whichever jobs have come by then.
                SERIAL.add(call);
                later.execute(() -> {
                    for (Runnable job; (job = SERIAL.poll()) != null; ) {
                        job.run();
                    }
                });
                return answer.thenApplyAsync(body -> body, after(50));
            case "thread":
                new Thread(call).start();
                return answer;
            case "late":
                TIMER.schedule(call, 50, TimeUnit.MILLISECONDS);
                return CompletableFuture.completedFuture("");
            case "hold":
                return CompletableFuture.supplyAsync(() -> "", after(400));
            case "refused":
                return CompletableFuture.supplyAsync(() -> get("http://127.0.0.1:" + path.substring(1)), later).exceptionally(e -> "");
            case "child":
                return CompletableFuture.supplyAsync(() -> unchecked(() -> "" + new ProcessBuilder("curl", "-so", "/dev/null", url).start().waitFor()), later);
            case "state":
                boolean following = Thread.getAllStackTraces().keySet().stream().anyMatch(t -> t.getName().equals("underspan"));
                return CompletableFuture.completedFuture("{\"following\":" + following + "}");
            default:
                throw new IllegalArgumentException(way);
        }
    }

    private static synchronized CompletableFuture<Void> nextTick(int millis) {
        if (tick.isDone()) {
            CompletableFuture<Void> next = new CompletableFuture<>();
            TIMER.schedule(() -> next.complete(null), millis, TimeUnit.MILLISECONDS);
            tick = next;
        }
        return tick;
    }

    private static void work() {
        for (;;) {
            unchecked(JOBS::take).run();
        }
    }

    static CompletableFuture<byte[]> answer(String target) {
        int slash = target.indexOf('/', 1);
        return answer(target.substring(1, slash), target.substring(slash)).whenComplete((body, e) -> {
            if (e != null) {
                e.printStackTrace();
            }
        }).thenApply(body -> body.getBytes(StandardCharsets.ISO_8859_1));
    }

    private static void serve(HttpExchange exchange) {
        answer(exchange.getRequestURI().getPath()).thenAccept(body -> unchecked(() -> {
            try {
                exchange.sendResponseHeaders(200, body.length == 0 ? -1 : body.length);
                exchange.getResponseBody().write(body);
            } finally {
                exchange.close();
            }
            return null;
        }));
    }

    private static Void serve(Socket accepted) throws IOException {
        try (Socket socket = accepted) {
            socket.setTcpNoDelay(true);
            BufferedReader in = new BufferedReader(new InputStreamReader(socket.getInputStream(), StandardCharsets.ISO_8859_1));
            for (String line; (line = in.readLine()) != null; ) {
                while (!in.readLine().isEmpty()) {
                    continue;
                }
                byte[] body = answer(line.split(" ")[1]).join();
                socket.getOutputStream().write(("HTTP/1.1 200 OK\r\nContent-Length: " + body.length + "\r\n\r\n").getBytes(StandardCharsets.ISO_8859_1));
                socket.getOutputStream().write(body);
            }
        }
        return null;
    }

    /** The tests make their certificates up. */
    private static final class Trusting extends X509ExtendedTrustManager {
        @Override
        public X509Certificate[] getAcceptedIssuers() {
            return new X509Certificate[0];
        }

        @Override
        public void checkClientTrusted(X509Certificate[] chain, String type) {}

        @Override
        public void checkClientTrusted(X509Certificate[] chain, String type, Socket socket) {}

        @Override
        public void checkClientTrusted(X509Certificate[] chain, String type, SSLEngine engine) {}

        @Override
        public void checkServerTrusted(X509Certificate[] chain, String type) {}

        @Override
        public void checkServerTrusted(X509Certificate[] chain, String type, Socket socket) {}

        @Override
        public void checkServerTrusted(X509Certificate[] chain, String type, SSLEngine engine) {}
    }

    private static SSLContext readIdentity(String path) throws Exception {
        KeyStore store = KeyStore.getInstance("JKS");
        store.load(null, null);
        if (path != null) {
            String[] parts = new String(Files.readAllBytes(new File(path).toPath()), StandardCharsets.US_ASCII).split("-----");
            Certificate certificate = CertificateFactory.getInstance("X.509")
                    .generateCertificate(new ByteArrayInputStream(Base64.getMimeDecoder().decode(parts[2])));
            PKCS8EncodedKeySpec key = new PKCS8EncodedKeySpec(Base64.getMimeDecoder().decode(parts[6]));
            store.setKeyEntry("test", KeyFactory.getInstance("EC").generatePrivate(key), new char[0], new Certificate[] {certificate});
        }
        KeyManagerFactory keys = KeyManagerFactory.getInstance("SunX509");
        keys.init(store, new char[0]);
        SSLContext context = SSLContext.getInstance("TLS");
        context.init(keys.getKeyManagers(), new TrustManager[] {new Trusting()}, null);
        return context;
    }

    static void prepare() throws Exception {
        System.setProperty("sun.net.httpserver.nodelay", "true");
        System.setProperty("sun.net.httpserver.maxIdleConnections", "1000");
        System.setProperty("http.maxConnections", "64");
        pool = env("SETUP", "").equals("virtual")
                ? (ExecutorService) Executors.class.getMethod("newVirtualThreadPerTaskExecutor").invoke(null)
                : Executors.newFixedThreadPool(16);
        tls = readIdentity(System.getenv("CERT"));
        HttpsURLConnection.setDefaultSSLSocketFactory(tls.getSocketFactory());
        HttpsURLConnection.setDefaultHostnameVerifier((host, session) -> true);
    }

    public static void main(String[] args) throws Exception {
        prepare();
        String[] listen = System.getenv("LISTEN").split(":");
        InetSocketAddress address = new InetSocketAddress(listen[0], Integer.parseInt(listen[1]));
        boolean secure = env("SERVE", "http").equals("https");
        if (env("SETUP", "").equals("sockets")) {
            ServerSocket listener = secure ? tls.getServerSocketFactory().createServerSocket() : new ServerSocket();
            listener.bind(address, 1024);
            System.err.println("ready listen=" + listen[0] + ":" + listener.getLocalPort());
            for (;;) {
                Socket socket = listener.accept();
                new Thread(() -> unchecked(() -> serve(socket))).start();
            }
        }
        HttpServer server = secure ? HttpsServer.create(address, 1024) : HttpServer.create(address, 1024);
        if (secure) {
            ((HttpsServer) server).setHttpsConfigurator(new HttpsConfigurator(tls));
        }
        server.setExecutor(pool);
        server.createContext("/", Relay::serve);
        server.start();
        System.err.println("ready listen=" + listen[0] + ":" + server.getAddress().getPort());
    }
}
