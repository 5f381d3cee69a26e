package shop;

import com.zaxxer.hikari.HikariDataSource;
import io.grpc.MethodDescriptor;
import io.grpc.ServerServiceDefinition;
import io.grpc.netty.shaded.io.grpc.netty.NettyServerBuilder;
import io.grpc.stub.ServerCalls;
import io.grpc.stub.StreamObserver;
import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.UncheckedIOException;
import java.net.InetSocketAddress;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.util.Collections;
import redis.clients.jedis.RedisClient;

/** A shop on grpc-java. A call's message is the path of an order. */
public final class Shop implements MethodDescriptor.Marshaller<String> {
    private final HttpClient backend = HttpClient.newHttpClient();
    private final HikariDataSource database = new HikariDataSource();
    private final RedisClient cache = RedisClient.create(System.getenv("REDIS_URL"));

    private Shop() {
        database.setJdbcUrl("jdbc:postgresql://" + System.getenv("DATABASE") + "?sslmode=disable");
        database.setUsername(System.getenv("DATABASE_USER"));
        database.setPassword(System.getenv("DATABASE_PASSWORD"));
        database.setMaximumPoolSize(Integer.parseInt(System.getenv("POOL_SIZE")));
    }

    @Override
    public InputStream stream(String message) {
        return new ByteArrayInputStream(message.getBytes(StandardCharsets.UTF_8));
    }

    @Override
    public String parse(InputStream message) {
        try {
            return new String(message.readAllBytes(), StandardCharsets.UTF_8);
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }

    private void order(String path, StreamObserver<String> answer) {
        long id = Long.parseLong(path.substring(path.lastIndexOf('/') + 1));
        try {
            URI stock = URI.create("http://" + System.getenv("BACKEND") + "/stock/" + id);
            backend.send(HttpRequest.newBuilder(stock).build(), HttpResponse.BodyHandlers.discarding());
            try (Connection connection = database.getConnection();
                    PreparedStatement query = connection.prepareStatement("SELECT price(?) AS mark_" + id % 16)) {
                query.setLong(1, id);
                query.execute();
            }
            cache.exists(Collections.nCopies((int) (id % 16) + 1, "order:" + id).toArray(String[]::new));
            answer.onNext("");
            answer.onCompleted();
        } catch (IOException | InterruptedException | SQLException e) {
            answer.onError(e);
        }
    }

    public static void main(String[] args) throws IOException, InterruptedException {
        Shop shop = new Shop();
        MethodDescriptor<String, String> method = MethodDescriptor.newBuilder(shop, shop)
                .setType(MethodDescriptor.MethodType.UNARY).setFullMethodName("test.Relay/Call").build();
        String[] listen = System.getenv("LISTEN").split(":");
        NettyServerBuilder.forAddress(new InetSocketAddress(listen[0], Integer.parseInt(listen[1])))
                .addService(ServerServiceDefinition.builder("test.Relay").addMethod(method, ServerCalls.asyncUnaryCall(shop::order)).build())
                .build().start().awaitTermination();
    }
}
