package underspan.boot;

import java.io.RandomAccessFile;

/** The part that an agent can replace. It is the class underspan.Agent, whose constructor takes the {@link Resident}. */
public interface Helper {
    /** In place of an order's flags: no new one has come. */
    int NO_ORDER = -1;

    /** See {@link Switch#call}. It throws nothing. */
    Object call(Object a, long n, Object b, Object c, Object d, int i, int j, int k, int hook);

    /** Called again and again by the resident's thread. Returns a word for its state, and perhaps a blank and a cause. */
    String tend(RandomAccessFile lifeline, int flags);

    /** Called as another takes its place. Its patches stay. */
    void retire();
}
