package shop;

import java.util.Collections;
import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.core.task.TaskExecutor;
import org.springframework.data.redis.core.StringRedisTemplate;
import org.springframework.jdbc.core.simple.JdbcClient;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.RequestMapping;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestClient;

/** A shop on Spring MVC. If THREADS is set, its handler makes the calls on a thread that it starts. */
@SpringBootApplication
@RestController
@RequestMapping("/users/{name}")
public class Shop {
    private final RestClient backend;
    private final JdbcClient database;
    private final StringRedisTemplate cache;
    private final TaskExecutor later;

    Shop(RestClient.Builder client, JdbcClient database, StringRedisTemplate cache, TaskExecutor later) {
        backend = client.baseUrl("http://" + System.getenv("BACKEND")).build();
        this.database = database;
        this.cache = cache;
        this.later = later;
    }

    private void prepare(long id) {
        backend.get().uri("/stock/{id}", id).retrieve().body(String.class);
        database.sql("SELECT price(?) AS mark_" + id % 16).param(id).query(Integer.class).single();
        cache.countExistingKeys(Collections.nCopies((int) (id % 16) + 1, "order:" + id));
    }

    @GetMapping("/orders/{id}")
    Map<String, Long> order(@PathVariable long id) throws InterruptedException {
        if (System.getenv("THREADS") == null) {
            prepare(id);
        } else {
            Thread thread = new Thread(() -> prepare(id));
            thread.start();
            thread.join();
        }
        return Map.of("id", id);
    }

    @GetMapping("/receipts/{id}")
    Map<String, Long> receipt(@PathVariable long id) {
        later.execute(() -> prepare(id));
        return Map.of("id", id);
    }

    public static void main(String[] args) {
        SpringApplication.run(Shop.class, args);
    }
}
