package underspan.boot;

import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.instrument.ClassFileTransformer;
import java.lang.instrument.IllegalClassFormatException;
import java.lang.instrument.Instrumentation;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.security.ProtectionDomain;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;
import java.util.zip.CRC32;

/**
 * Takes the orders of one agent after another, so that a JVM is attached to only once. It keeps two files open that have
 * no name, and an agent finds them in /proc: the lifeline, which holds the latest order, and the report. Their layouts
 * are in jvm_resident.go.
 */
public final class Resident implements Runnable, ClassFileTransformer {
    private static final int ORDER_AT = 16;
    private static final int JAR_AT = 36;
    private static final int REPORT_SIZE = 512;
    private static final long NEEDED_HEAP = 4 << 20;
    private static final long MILLIS = 500;
    /** An agent that has just been here may have more to say. */
    private static final long EAGER_MILLIS = 25;
    private static final int EAGER_LOOKS = 20;

    private static boolean started;

    public final Instrumentation instrumentation;
    /** What one helper leaves to the next, in objects of the JDK's own classes. Only {@link Helper#tend} may use it. */
    public final Map<String, Object> kept = new HashMap<>();

    private final RandomAccessFile lifeline;
    /** Null if there was no place for it. */
    private final RandomAccessFile report = openReport();
    private final Thread thread = new Thread(null, this, "underspan-idle", 512 << 10);
    private final ByteBuffer header = ByteBuffer.allocate(JAR_AT - ORDER_AT);

    private volatile ClassFileTransformer transformer;
    private Helper helper;
    /** The checksum of the jar that the helper came in, or 0. */
    private int version;
    private long order;
    private String state = "asleep";
    private int eagerLooks = EAGER_LOOKS;

    private Resident(RandomAccessFile lifeline, Instrumentation instrumentation) {
        this.lifeline = lifeline;
        this.instrumentation = instrumentation;
    }

    /** Called by the {@link Loader}, with the directory of a lifeline, or null for the environment's. */
    public static synchronized void start(String directory, Instrumentation instrumentation) {
        try {
            String path = directory != null ? directory : System.getenv("UNDERSPAN_LIFELINE");
            // Only an agent has the JDK's own Instrumentation. No other code may have an order run with all rights.
            if (!started && path != null && instrumentation.getClass().getClassLoader() == null) {
                new Resident(new RandomAccessFile(new File(path, "jvm"), "r"), instrumentation).begin();
            }
        } catch (Throwable e) {
            // The application runs as it would have.
        }
    }

    private static RandomAccessFile openReport() {
        for (String home : new String[] {"/tmp", "/dev/shm"}) {
            File path = new File(home, ".underspan-report-" + System.nanoTime());
            try {
                if (path.createNewFile()) {
                    try {
                        return new RandomAccessFile(path, "rw");
                    } finally {
                        path.delete();
                    }
                }
            } catch (IOException e) {
                // The next may do.
            }
        }
        return null;
    }

    private synchronized void begin() throws IOException {
        try {
            thread.setDaemon(true);
            thread.setContextClassLoader(null);
            thread.start();
            started = true;
        } finally {
            if (!started) {
                lifeline.close();
                if (report != null) {
                    report.close();
                }
            }
        }
        look(); // A JVM that is starting has its helper before its main method runs.
        writeReport();
    }

    /** Has the patches call a helper, or none. */
    public void switchTo(Helper working) {
        Switch.helper = working;
        thread.setName(working == null ? "underspan-idle" : "underspan");
    }

    /** Has another transformer, or none, patch classes from now on, and returns the one before. */
    public ClassFileTransformer transformWith(ClassFileTransformer next) {
        ClassFileTransformer earlier = transformer;
        transformer = next;
        if (earlier == null && next != null) {
            instrumentation.addTransformer(this, true);
        } else if (earlier != null && next == null) {
            instrumentation.removeTransformer(this);
        }
        return earlier;
    }

    @Override
    public byte[] transform(ClassLoader loader, String name, Class<?> old, ProtectionDomain domain, byte[] bytes)
            throws IllegalClassFormatException {
        ClassFileTransformer now = transformer;
        return now == null ? null : now.transform(loader, name, old, domain, bytes);
    }

    @Override
    public void run() {
        for (long millis = EAGER_MILLIS; ; ) {
            try {
                Thread.sleep(millis);
                millis = MILLIS;
                millis = look() ? EAGER_MILLIS : MILLIS;
            } catch (Throwable e) {
                // It was interrupted, or the heap or the disk is full. That may pass.
            }
        }
    }

    /** Returns whether to look again soon. */
    private synchronized boolean look() throws IOException {
        String before = state;
        lifeline.seek(ORDER_AT);
        boolean ordered = lifeline.read(header.array()) == header.capacity() && header.getLong(0) != order;
        try {
            if (ordered) {
                order = header.getLong(0);
                eagerLooks = EAGER_LOOKS;
                replace(header.getInt(12), header.getInt(16));
            }
            if (helper != null) {
                state = helper.tend(lifeline, ordered ? header.getInt(8) : Helper.NO_ORDER);
            }
        } catch (Throwable e) {
            switchTo(null);
            helper = null;
            version = 0;
            state = "failed " + (e.getCause() != null ? e.getCause() : e);
        }
        if (ordered || !state.equals(before)) {
            writeReport();
        }
        eagerLooks = Math.max(eagerLooks - 1, 0);
        return eagerLooks > 0;
    }

    private void replace(int checksum, int length) throws IOException, ReflectiveOperationException {
        if (helper != null && checksum == version) {
            return;
        }
        if (helper != null) {
            helper.retire();
        }
        helper = null;
        version = 0;
        Runtime runtime = Runtime.getRuntime();
        if (runtime.maxMemory() - runtime.totalMemory() + runtime.freeMemory() < NEEDED_HEAP) {
            state = "later less than 4 MB of its heap are free";
            return;
        }
        byte[] jar = new byte[length];
        lifeline.seek(JAR_AT);
        lifeline.readFully(jar);
        CRC32 sum = new CRC32();
        sum.update(jar);
        if ((int) sum.getValue() != checksum) {
            throw new IOException("the order is damaged");
        }
        helper = HelperLoader.load(jar, this);
        version = checksum;
    }

    private void writeReport() throws IOException {
        if (report != null) {
            String text = "1 " + order + " " + (version & 0xffffffffL) + " " + state;
            report.seek(0);
            report.write(Arrays.copyOf(text.getBytes(StandardCharsets.UTF_8), REPORT_SIZE));
        }
    }
}
