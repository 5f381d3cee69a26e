package shop;

import java.time.Duration;
import java.util.Collections;
import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.data.redis.core.ReactiveStringRedisTemplate;
import org.springframework.r2dbc.core.DatabaseClient;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.RequestMapping;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.reactive.function.client.WebClient;
import reactor.core.publisher.Mono;

/** A shop on Spring WebFlux. */
@SpringBootApplication
@RestController
@RequestMapping("/users/{name}")
public class Shop {
    private final WebClient backend;
    private final DatabaseClient database;
    private final ReactiveStringRedisTemplate cache;

    Shop(WebClient.Builder client, DatabaseClient database, ReactiveStringRedisTemplate cache) {
        backend = client.baseUrl("http://" + System.getenv("BACKEND")).build();
        this.database = database;
        this.cache = cache;
    }

    private Mono<?> stock(long id) {
        return backend.get().uri("/stock/{id}", id).retrieve().bodyToMono(String.class);
    }

    private Mono<?> price(long id) {
        return database.sql("SELECT price($1) AS mark_" + id % 16).bind(0, id).fetch().one();
    }

    private Mono<?> lookUp(long id) {
        return cache.countExistingKeys(Collections.nCopies((int) (id % 16) + 1, "order:" + id));
    }

    /** Each kind of call has its turn at following the others. */
    @GetMapping("/orders/{id}")
    Mono<Map<String, Long>> order(@PathVariable long id) {
        Mono<?> calls = id % 2 == 0 ? stock(id).then(price(id)).then(lookUp(id)) : lookUp(id).then(price(id)).then(stock(id));
        return calls.thenReturn(Map.of("id", id));
    }

    @GetMapping("/receipts/{id}")
    Map<String, Long> receipt(@PathVariable long id) {
        Mono.delay(Duration.ofMillis(20)).then(order(id)).subscribe();
        return Map.of("id", id);
    }

    public static void main(String[] args) {
        SpringApplication.run(Shop.class, args);
    }
}
