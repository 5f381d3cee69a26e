package underspan.boot;

import java.io.DataInputStream;
import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.instrument.Instrumentation;
import java.lang.reflect.Field;
import java.lang.reflect.Method;
import java.security.ProtectionDomain;
import java.util.Collections;
import java.util.Map;
import java.util.Set;
import java.util.jar.JarEntry;
import java.util.jar.JarFile;

/**
 * Gives the classes of this package to the boot loader, since the JDK's own can call no others. It defines them one by one:
 * once the boot class path has grown, HotSpot stops taking the application's classes from its class-data archive.
 */
public final class Loader extends ClassLoader {
    private static final String PACKAGE = "underspan.boot.";
    /** None may be loaded later, when the jar may be gone. */
    private static final String[] CLASSES = {"Helper", "HelperLoader", "Switch", "Privileged", "Resident"};

    private Loader() {
        super(null);
    }

    /** Called as the JVM starts. */
    public static void premain(String unused, Instrumentation instrumentation) {
        try {
            String url = Loader.class.getResource("Loader.class").getPath();
            String jar = url.substring("file:".length(), url.indexOf('!'));
            if (jar.endsWith("/underspan.jar")) {
                standBy(jar, instrumentation);
            } else {
                start(jar, null, instrumentation);
            }
        } catch (Throwable e) {
            // The application runs as it would have.
        }
    }

    /**
     * Starts with a lifeline of the JVM's own, for an agent that may come later. That is a copy of the order beside the jar,
     * so the classes are patched before the application runs. Whoever can write to it can run code here.
     */
    private static void standBy(String jar, Instrumentation instrumentation) throws IOException, ReflectiveOperationException {
        for (String home : new String[] {"/tmp", "/dev/shm"}) {
            File directory = new File(home, ".underspan-standby-" + System.nanoTime());
            File lifeline = new File(directory, "jvm");
            if (!directory.mkdir()) {
                continue;
            }
            try (RandomAccessFile order = new RandomAccessFile(jar + ".order", "r")) {
                if (directory.setExecutable(false, false) && directory.setExecutable(true) && lifeline.createNewFile()) {
                    byte[] bytes = new byte[(int) order.length()];
                    order.readFully(bytes);
                    try (RandomAccessFile copy = new RandomAccessFile(lifeline, "rw")) {
                        copy.write(bytes);
                    }
                    start(jar, directory.getPath(), instrumentation);
                }
                return;
            } finally {
                lifeline.delete();
                directory.delete();
            }
        }
    }

    /** Called in a running JVM, with the directory of the jar and of a lifeline. */
    public static void agentmain(String directory, Instrumentation instrumentation) {
        try {
            start(directory + "/underspan-helper.jar", directory, instrumentation);
        } catch (Throwable e) {
            // As above.
        }
    }

    @SuppressWarnings("removal")
    private static synchronized void start(String path, String lifeline, Instrumentation instrumentation)
            throws IOException, ReflectiveOperationException {
        // A security manager lets this class do little but read its own jar.
        boolean confined = System.getSecurityManager() != null;
        try (JarFile jar = new JarFile(path, false)) {
            if (confined) {
                instrumentation.appendToBootstrapClassLoaderSearch(jar);
            } else if (!isLoaded()) {
                define(jar, instrumentation);
            }
        }
        if (confined) {
            for (String name : CLASSES) {
                Class.forName(PACKAGE + name);
            }
        }
        Class.forName(PACKAGE + (confined ? "Privileged" : "Resident"))
                .getMethod("start", String.class, Instrumentation.class).invoke(null, lifeline, instrumentation);
    }

    /** Tells whether another agent has come first. */
    private static boolean isLoaded() {
        try {
            return Class.forName(PACKAGE + "Resident", false, null) != null;
        } catch (ClassNotFoundException e) {
            return false;
        }
    }

    private static void define(JarFile jar, Instrumentation instrumentation) throws IOException, ReflectiveOperationException {
        byte[][] classes = new byte[CLASSES.length][];
        for (int i = 0; i < classes.length; i++) {
            classes[i] = read(jar, CLASSES[i]);
        }
        // This class shares its module with the application, which must gain no access. A copy has a module of its own.
        byte[] own = read(jar, "Loader");
        Class<?> copy = new Loader().defineClass(null, own, 0, own.length);
        copy.getMethod("defineAtBoot", String.class, byte[][].class).invoke(null, reachUnsafe(copy, instrumentation), classes);
        for (String name : CLASSES) {
            Class.forName(PACKAGE + name, true, null);
        }
    }

    private static byte[] read(JarFile jar, String name) throws IOException {
        JarEntry entry = jar.getJarEntry("underspan/boot/" + name + ".class");
        byte[] bytes = new byte[(int) entry.getSize()];
        try (DataInputStream in = new DataInputStream(jar.getInputStream(entry))) {
            in.readFully(bytes);
        }
        return bytes;
    }

    /** Returns the name of the class that can define others, having opened it to the user's module. */
    private static String reachUnsafe(Class<?> user, Instrumentation instrumentation) throws ReflectiveOperationException {
        Method getModule;
        try {
            getModule = Class.class.getMethod("getModule");
        } catch (NoSuchMethodException e) {
            return "sun.misc.Unsafe"; // Java 8
        }
        Map<?, ?> opens = Collections.singletonMap("jdk.internal.misc", Collections.singleton(getModule.invoke(user)));
        Instrumentation.class
                .getMethod("redefineModule", getModule.getReturnType(), Set.class, Map.class, Map.class, Set.class, Map.class)
                .invoke(instrumentation, getModule.invoke(Object.class), Collections.emptySet(), Collections.emptyMap(), opens,
                        Collections.emptySet(), Collections.emptyMap());
        return "jdk.internal.misc.Unsafe";
    }

    /** Called in the copy. */
    public static void defineAtBoot(String unsafe, byte[][] classes) throws ReflectiveOperationException {
        Field instance = Class.forName(unsafe).getDeclaredField("theUnsafe");
        instance.setAccessible(true);
        Method define = instance.getType().getMethod(
                "defineClass", String.class, byte[].class, int.class, int.class, ClassLoader.class, ProtectionDomain.class);
        for (byte[] bytes : classes) {
            define.invoke(instance.get(null), null, bytes, 0, bytes.length, null, null);
        }
    }
}
