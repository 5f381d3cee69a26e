package underspan.boot;

import java.lang.annotation.Retention;
import java.lang.annotation.RetentionPolicy;

/** What every patch calls. So a helper can sleep, wake and be replaced while the patched classes stay as they are. */
public final class Switch {
    /** Null unless one is at work. */
    static volatile Helper helper;

    /** mkjar turns these two into HotSpot's own annotations, which javac would not let this package name. */
    @Retention(RetentionPolicy.RUNTIME)
    @interface DontInline {}

    @Retention(RetentionPolicy.RUNTIME)
    @interface DontInlineInJava8 {}

    private Switch() {}

    /**
     * Runs the hook with this number, if the helper has one, and returns a or what the hook puts in its place.
     *
     * <p>A caller that had it inlined would be compiled for the helper of the moment, and lose its code at the next change.
     */
    @DontInline
    @DontInlineInJava8
    public static Object call(Object a, long n, Object b, Object c, Object d, int i, int j, int k, int hook) {
        Helper now = helper;
        return now == null ? a : now.call(a, n, b, c, d, i, j, k, hook);
    }
}
