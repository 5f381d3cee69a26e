package underspan;

import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.instrument.UnmodifiableClassException;
import java.lang.reflect.Field;
import java.nio.channels.FileLock;
import underspan.boot.Helper;
import underspan.boot.Resident;

/**
 * Underspan's helper for the JVM. It tells the kernel which request each call is made for, and shows it the plaintext
 * of TLS. It works from an agent's order until no agent holds the lifeline, or until a hook throws.
 */
public final class Agent implements Helper {
    /** The flags of an order, as in jvm_resident.go. */
    private static final int MAY_PATCH = 1;
    private static final int STARTING = 2;

    private static final String WORKING = "working";

    private final Resident resident;
    private final Patches patches;

    private volatile Throwable failure;
    private String state = "asleep";
    /**
     * The JVM has loaded its network library. That reads properties which the application may have yet to set, so the
     * helper uses neither a channel nor a socket before.
     */
    private boolean networked;

    public Agent(Resident resident) {
        this.resident = resident;
        Member.instrumentation = resident.instrumentation;
        patches = new Patches(resident);
    }

    @Override
    public Object call(Object a, long n, Object b, Object c, Object d, int i, int j, int k, int hook) {
        try {
            if (failure == null) {
                HookTable.INSTANCE.call(a, n, b, c, d, i, j, k, hook);
            }
        } catch (Throwable e) {
            failure = e; // There may be no room on the stack for a call.
        }
        return a;
    }

    @Override
    public String tend(RandomAccessFile lifeline, int flags) {
        try {
            if (failure != null) {
                fail(failure);
            }
            if (flags != NO_ORDER) {
                obey(flags);
            } else if (state.equals(WORKING) && isAbandoned(lifeline)) {
                sleep("asleep");
            } else if (state.equals(WORKING)) {
                silenceFirstRelease();
            }
        } catch (Throwable e) {
            fail(e);
        }
        return state;
    }

    @Override
    public void retire() {
        sleep("asleep");
    }

    private void obey(int flags) throws IOException, ReflectiveOperationException, UnmodifiableClassException {
        silenceFirstRelease();
        if (!state.equals(WORKING)) {
            Kernel.open(resident.kept);
            Asker.open(resident.kept);
            if (!patches.apply((flags & MAY_PATCH) != 0)) {
                state = "unpatched";
                return;
            }
            forget();
            failure = null;
            resident.switchTo(this);
            networked = networked || (flags & STARTING) == 0 && hasLoaded("java.net.InetAddress");
            if (networked) {
                OlderSockets.find();
            }
            state = WORKING;
        }
        Kernel.hello();
    }

    private boolean hasLoaded(String name) {
        for (Class<?> type : resident.instrumentation.getAllLoadedClasses()) {
            if (type.getName().equals(name)) {
                return true;
            }
        }
        return false;
    }

    private boolean isAbandoned(RandomAccessFile lifeline) throws IOException {
        networked = networked || Connection.anySeen();
        FileLock lock = networked ? lifeline.getChannel().tryLock(0, Long.MAX_VALUE, true) : null;
        if (lock != null) {
            lock.release();
        }
        return lock != null;
    }

    /** That helper knows of no successor. It takes its own patches out once its agent is gone. */
    private static void silenceFirstRelease() throws ReflectiveOperationException {
        Field listening;
        try {
            listening = Class.forName("underspan.Kernel", false, null).getDeclaredField("listening");
        } catch (ClassNotFoundException e) {
            return;
        }
        listening.setAccessible(true);
        listening.setBoolean(null, false);
    }

    /** The message of a RuntimeException is left out, since it may quote the application's data. */
    private void fail(Throwable e) {
        String place = "";
        for (StackTraceElement frame : e.getStackTrace()) {
            place = place.isEmpty() && frame.getClassName().startsWith("underspan.") ? " in " + frame : place;
        }
        sleep("failed " + (e instanceof RuntimeException ? e.getClass().getName() : e) + place);
        failure = null;
    }

    private void sleep(String why) {
        resident.switchTo(null);
        Kernel.listening = false;
        state = why;
        forget();
    }

    /** What happens while the hooks are off is not seen. */
    private static void forget() {
        Calls.serving = false;
        Scope.forgetAll();
        Tasks.forgetAll();
        Connection.forgetAll();
        OlderSockets.forgetAll();
        Tls.forgetArrivals();
    }
}
