package underspan.boot;

import java.io.ByteArrayInputStream;
import java.io.DataInputStream;
import java.io.IOException;
import java.security.AllPermission;
import java.security.Permissions;
import java.security.ProtectionDomain;
import java.util.HashMap;
import java.util.Map;
import java.util.zip.ZipEntry;
import java.util.zip.ZipInputStream;

/** Holds the classes of one helper, which can be unloaded once that has been replaced. */
final class HelperLoader extends ClassLoader {
    /** Where they lie in the jar, out of the class path's sight. */
    private static final String FOLDER = "helper/";

    static {
        registerAsParallelCapable();
    }

    private final Map<String, byte[]> files = new HashMap<>();
    private final ProtectionDomain domain;

    private HelperLoader() {
        super(null);
        Permissions all = new Permissions();
        all.add(new AllPermission());
        domain = new ProtectionDomain(null, all);
    }

    static Helper load(byte[] jar, Resident resident) throws IOException, ReflectiveOperationException {
        HelperLoader loader = new HelperLoader();
        try (ZipInputStream zip = new ZipInputStream(new ByteArrayInputStream(jar))) {
            for (ZipEntry entry; (entry = zip.getNextEntry()) != null; ) {
                String name = entry.getName();
                if (name.startsWith(FOLDER)) {
                    byte[] bytes = new byte[(int) entry.getSize()];
                    new DataInputStream(zip).readFully(bytes);
                    loader.files.put(name.substring(FOLDER.length(), name.lastIndexOf('.')).replace('/', '.'), bytes);
                }
            }
        }
        // None is left for a hook to load, when a lock may be held.
        for (String name : loader.files.keySet()) {
            Class.forName(name, true, loader);
        }
        loader.files.clear();
        return (Helper) loader.loadClass("underspan.Agent").getConstructor(Resident.class).newInstance(resident);
    }

    /** Its own come first, since the first release put classes of the same names on the boot class path. */
    @Override
    protected Class<?> loadClass(String name, boolean resolve) throws ClassNotFoundException {
        byte[] bytes = files.get(name);
        if (bytes == null) {
            return super.loadClass(name, resolve);
        }
        Class<?> loaded = findLoadedClass(name);
        return loaded != null ? loaded : defineClass(name, bytes, 0, bytes.length, domain);
    }
}
