import java.io.BufferedReader;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.lang.management.ManagementFactory;
import java.lang.management.MemoryPoolMXBean;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.FutureTask;
import java.util.concurrent.locks.LockSupport;

/** A {@link Relay} that gets itself into the trouble which a line of its input names, and then logs "done" and that line. */
public final class Strained {
    private static final List<Object> KEPT = new ArrayList<>();
    private static final Runnable NOTHING = () -> {};

    private static volatile boolean spinning;
    private static volatile long longestPause;

    private Strained() {}

    private static final class Filler extends ClassLoader {
        Filler(byte[] bytes) {
            defineClass(null, bytes, 0, bytes.length);
        }
    }

    private static MemoryPoolMXBean metaspace() {
        return ManagementFactory.getMemoryPoolMXBeans().stream().filter(pool -> pool.getName().equals("Metaspace")).findAny().get();
    }

    private static void descend() {
        new FutureTask<Void>(NOTHING, null).run();
        descend();
    }

    private static void spin() {
        while (spinning) {
            continue;
        }
    }

    private static void watch() {
        for (;;) {
            long began = System.nanoTime();
            LockSupport.parkNanos(1_000_000);
            longestPause = Math.max(longestPause, System.nanoTime() - began);
        }
    }

    private static String obey(String command) throws IOException {
        switch (command) {
            case "overflow":
                try {
                    descend();
                } catch (StackOverflowError e) {
                    break;
                }
                break;
            case "fill metaspace":
                byte[] bytes = Files.readAllBytes(Paths.get(System.getProperty("java.class.path"), "Relay.class"));
                for (MemoryPoolMXBean pool = metaspace(); pool.getUsage().getMax() - pool.getUsage().getCommitted() > 256 << 10; ) {
                    KEPT.add(new Filler(bytes));
                }
                break;
            case "fill descriptors":
                try {
                    for (;;) {
                        KEPT.add(new FileInputStream("/dev/null"));
                    }
                } catch (IOException e) {
                    break;
                }
            case "spin":
                spinning = true;
                new Thread(Strained::spin).start();
                break;
            case "relax":
                spinning = false;
                for (Object each : KEPT) {
                    if (each instanceof FileInputStream) {
                        ((FileInputStream) each).close();
                    }
                }
                KEPT.clear();
                break;
            case "memory":
                System.gc();
                return " ".concat(Long.toString(ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getUsed() + metaspace().getUsage().getUsed()));
            case "metaspace":
                return " ".concat(Long.toString(metaspace().getUsage().getCommitted()));
            case "watch":
                new Thread(Strained::watch).start();
                break;
            case "pause":
                return " ".concat(Long.toString(longestPause));
            default:
                throw new IllegalArgumentException(command);
        }
        return "";
    }

    public static void main(String[] args) throws Exception {
        Thread listener = new Thread(() -> {
            try (BufferedReader in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.US_ASCII))) {
                for (String line; (line = in.readLine()) != null; ) {
                    System.err.println(new StringBuilder("done ").append(line).append(obey(line)));
                }
            } catch (IOException e) {
                e.printStackTrace();
            }
        });
        listener.start();
        Relay.main(args);
    }
}
