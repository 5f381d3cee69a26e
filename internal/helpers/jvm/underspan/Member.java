package underspan;

import java.lang.instrument.Instrumentation;
import java.lang.reflect.AccessibleObject;
import java.lang.reflect.Field;
import java.lang.reflect.Method;
import java.security.AccessController;
import java.security.PrivilegedAction;
import java.util.Collections;
import java.util.Map;
import java.util.Set;

/** A field of another's class, or a method that takes nothing or a String. */
final class Member extends ClassValue<AccessibleObject> {
    static volatile Instrumentation instrumentation;

    private final String name;

    /** The name of a method ends in "()" or "(String)". */
    Member(String name) {
        this.name = name;
    }

    Object of(Object owner, Object... arguments) throws ReflectiveOperationException {
        AccessibleObject member = get(owner.getClass());
        if (member == null) {
            throw new NoSuchFieldException(owner.getClass().getName() + "." + name);
        }
        return member instanceof Field ? ((Field) member).get(owner) : ((Method) member).invoke(owner, arguments);
    }

    void set(Object owner, Object value) throws ReflectiveOperationException {
        of(owner);
        ((Field) get(owner.getClass())).set(owner, value);
    }

    @Override
    @SuppressWarnings("removal")
    protected AccessibleObject computeValue(Class<?> type) {
        // The application is on the stack, and may have fewer rights.
        return System.getSecurityManager() == null ? find(type) : AccessController.doPrivileged(new PrivilegedAction<AccessibleObject>() {
            @Override
            public AccessibleObject run() {
                return find(type);
            }
        });
    }

    /** Returns the declaration nearest to Object, since a subclass may be the application's. */
    private AccessibleObject find(Class<?> type) {
        AccessibleObject member = type.getSuperclass() == null ? null : find(type.getSuperclass());
        if (member != null) {
            return member;
        }
        try {
            int end = name.indexOf('(');
            Class<?>[] parameters = name.endsWith("()") ? new Class<?>[0] : new Class<?>[] {String.class};
            return open(type, end < 0 ? type.getDeclaredField(name) : type.getDeclaredMethod(name.substring(0, end), parameters));
        } catch (ReflectiveOperationException | RuntimeException e) {
            return null;
        }
    }

    /** Makes a member of the type accessible. */
    static <T extends AccessibleObject> T open(Class<?> type, T member) throws ReflectiveOperationException {
        openPackage(type);
        member.setAccessible(true);
        return member;
    }

    /** Opens a package to the helper, and not to the application, which is in another module. */
    private static void openPackage(Class<?> type) throws ReflectiveOperationException {
        Method getModule;
        try {
            getModule = Class.class.getMethod("getModule");
        } catch (NoSuchMethodException e) {
            return; // Java 8
        }
        Object module = getModule.invoke(type);
        if (!(Boolean) module.getClass().getMethod("isNamed").invoke(module)) {
            return;
        }
        String name = type.getName().substring(0, type.getName().lastIndexOf('.'));
        Map<?, ?> opens = Collections.singletonMap(name, Collections.singleton(getModule.invoke(Member.class)));
        Instrumentation.class
                .getMethod("redefineModule", getModule.getReturnType(), Set.class, Map.class, Map.class, Set.class, Map.class)
                .invoke(instrumentation, module, Collections.emptySet(), Collections.emptyMap(), opens,
                        Collections.emptySet(), Collections.emptyMap());
    }
}
