import static java.nio.charset.StandardCharsets.UTF_8;

import com.rabbitmq.client.Channel;
import com.rabbitmq.client.ConnectionFactory;
import com.sun.net.httpserver.HttpServer;
import io.nats.client.Nats;
import java.net.InetSocketAddress;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.sql.Statement;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Executors;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** A producer and a consumer for each broker. joins_test.go says what they do. */
public final class Queues {
    private static final String BROKER = System.getenv("BROKER");
    private static final String TOPIC = System.getenv("TOPIC");
    private static final String ROLE = System.getenv("ROLE");

    private static Connection database;

    private interface Publisher {
        void publish(String key, String body) throws Exception;
    }

    private Queues() {}

    private static void work(String body) {
        try (Statement statement = database.createStatement()) {
            statement.execute("SELECT 1 AS mark_" + body.split(" ")[0]);
        } catch (SQLException e) {
            throw new IllegalStateException(e);
        }
        System.out.println(body);
    }

    private static void poll() {
        Map<String, Object> settings = Map.of("bootstrap.servers", BROKER, "group.id", TOPIC, "auto.offset.reset", "earliest");
        try (KafkaConsumer<String, String> consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            consumer.subscribe(List.of(TOPIC));
            while (true) {
                List<String> batch = new ArrayList<>();
                for (ConsumerRecord<String, String> record : consumer.poll(Duration.ofMillis(100))) {
                    if (ROLE.equals("batches")) {
                        batch.add(record.value());
                    } else {
                        work(record.value());
                    }
                }
                batch.forEach(Queues::work);
                consumer.commitAsync();
            }
        }
    }

    /** This and the next two start a consumer, or return what publishes. */
    private static Publisher kafka() {
        if (!ROLE.equals("producer")) {
            new Thread(Queues::poll).start();
            return null;
        }
        KafkaProducer<String, String> producer = new KafkaProducer<>(
                Map.of("bootstrap.servers", BROKER, "compression.type", "gzip"), new StringSerializer(), new StringSerializer());
        return (key, body) -> producer.send(new ProducerRecord<>(TOPIC, key, body)).get();
    }

    private static Publisher rabbitmq() throws Exception {
        ConnectionFactory factory = new ConnectionFactory();
        factory.setUri("amqp://" + BROKER);
        Channel channel = factory.newConnection().createChannel();
        channel.queueDeclare(TOPIC, true, false, false, null);
        if (!ROLE.equals("producer")) {
            channel.basicConsume(TOPIC, true, (tag, message) -> work(new String(message.getBody(), UTF_8)), tag -> {});
        }
        return (key, body) -> channel.basicPublish("", TOPIC, null, body.getBytes(UTF_8));
    }

    private static Publisher nats() throws Exception {
        io.nats.client.Connection connection = Nats.connect("nats://" + BROKER);
        if (!ROLE.equals("producer")) {
            connection.createDispatcher(message -> work(new String(message.getData(), UTF_8))).subscribe(TOPIC);
            connection.flush(Duration.ofSeconds(30));
        }
        return (key, body) -> connection.publish(TOPIC, body.getBytes(UTF_8));
    }

    public static void main(String[] arguments) throws Exception {
        database = DriverManager.getConnection(System.getenv("JDBC_URL"));
        String system = System.getenv("SYSTEM");
        Publisher publisher = system.equals("kafka") ? kafka() : system.equals("nats") ? nats() : rabbitmq();
        HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
        server.setExecutor(Executors.newFixedThreadPool(32));
        server.createContext("/publish/", exchange -> {
            String id = exchange.getRequestURI().getPath().substring("/publish/".length());
            try (exchange) {
                publisher.publish(id, id + " " + System.getenv("BODY"));
                exchange.sendResponseHeaders(200, -1);
            } catch (Exception e) {
                e.printStackTrace();
            }
        });
        server.start();
        System.err.println("ready listen=127.0.0.1:" + server.getAddress().getPort());
    }
}
