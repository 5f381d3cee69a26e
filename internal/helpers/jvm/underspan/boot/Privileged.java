package underspan.boot;

import java.lang.instrument.Instrumentation;
import java.security.AccessController;
import java.security.PrivilegedAction;

/** Starts the {@link Resident} under a security manager, which would hold it to the rights of the {@link Loader}. */
public final class Privileged implements PrivilegedAction<Void> {
    private final String directory;
    private final Instrumentation instrumentation;

    private Privileged(String directory, Instrumentation instrumentation) {
        this.directory = directory;
        this.instrumentation = instrumentation;
    }

    @SuppressWarnings("removal")
    public static void start(String directory, Instrumentation instrumentation) {
        AccessController.doPrivileged(new Privileged(directory, instrumentation));
    }

    @Override
    public Void run() {
        Resident.start(directory, instrumentation);
        return null;
    }
}
