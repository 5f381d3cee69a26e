package underspan;

/** Finds hooks by name and by number. mkjar writes its one subclass, from the sources of the hooks. */
abstract class HookTable {
    static final HookTable INSTANCE = make();

    private static HookTable make() {
        try {
            return (HookTable) Class.forName("underspan.GeneratedHookTable").getDeclaredConstructor().newInstance();
        } catch (ReflectiveOperationException e) {
            throw new IllegalStateException(e);
        }
    }

    /** Returns a hook's name and the types of its parameters, with blanks between, or null. The hash of that is its number. */
    abstract String signature(String name);

    /** Passes over a number that it does not know, which comes from an earlier helper's patch. */
    abstract void call(Object a, long n, Object b, Object c, Object d, int i, int j, int k, int hook) throws Exception;
}
