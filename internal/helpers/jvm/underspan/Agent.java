package underspan;

import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.instrument.Instrumentation;
import java.lang.instrument.UnmodifiableClassException;
import java.nio.channels.FileLock;

/**
 * Underspan's helper for the JVM. It tells the kernel which request each call is made for, and shows it the plaintext
 * of TLS. Its hooks are in place for as long as an agent holds a lifeline.
 */
public final class Agent extends Thread {
    private static final long LIFELINE_MILLIS = 1000;

    private static Patches patches;
    private static int lifelines;

    private final RandomAccessFile lifeline;

    private Agent(RandomAccessFile lifeline) {
        super(null, null, "underspan", 256 << 10);
        this.lifeline = lifeline;
        setDaemon(true);
    }

    /** Called by the {@link Loader} of any release, with the directory of a lifeline, or null for the environment's. */
    public static void agentmain(String directory, Instrumentation instrumentation) {
        try {
            String lifeline = directory != null ? directory : System.getenv("UNDERSPAN_LIFELINE");
            if (lifeline != null) {
                Agent watcher = new Agent(new RandomAccessFile(new File(lifeline, "jvm"), "r"));
                wake(instrumentation);
                watcher.start();
            }
        } catch (Throwable e) {
            // The application runs as it would have.
        }
    }

    private static synchronized void wake(Instrumentation instrumentation) throws IOException, UnmodifiableClassException {
        if (lifelines == 0) {
            Member.instrumentation = instrumentation;
            Kernel.open();
            Connection.forgetAll();
            patches = new Patches(instrumentation);
            patches.apply();
        }
        lifelines++;
        Kernel.hello();
    }

    private static synchronized void rest() throws UnmodifiableClassException {
        if (--lifelines == 0) {
            Kernel.listening = false;
            patches.undo();
            Connection.forgetAll();
        }
    }

    private boolean isHeld() throws IOException {
        FileLock lock = lifeline.getChannel().tryLock(0, 1, true);
        return lock == null;
    }

    @Override
    public void run() {
        try (RandomAccessFile file = lifeline) {
            // A channel loads the network library, which reads properties that the application may have yet to set.
            while (file.getFD().valid() && (!Connection.anySeen() || isHeld())) {
                Thread.sleep(LIFELINE_MILLIS);
            }
        } catch (IOException | InterruptedException | RuntimeException e) {
            // Whether the agent lives is no longer known.
        }
        try {
            rest();
        } catch (Throwable e) {
            // The hooks stay, and say nothing.
        }
    }
}
