package underspan;

import java.lang.ref.WeakReference;
import java.util.concurrent.atomic.AtomicReferenceArray;

/**
 * Remembers for which request a task was made. It calls none of the task's methods, keeps no task alive and takes no
 * lock. A task that is forgotten for want of room runs for no request.
 */
final class Tasks {
    private static final int CAPACITY = 1 << 16;
    /** In how many places a task can be. */
    private static final int WAYS = 8;
    /** More than any time. */
    private static final long LIVE = 1L << 50;
    private static final AtomicReferenceArray<Entry> TABLE = new AtomicReferenceArray<>(CAPACITY);

    private static final class Entry extends WeakReference<Object> {
        /** Null for a task that has been submitted for two requests, whose runs cannot be told apart. */
        volatile Request request;
        volatile boolean begun;
        final long time = System.currentTimeMillis();

        Entry(Object task, Request request) {
            super(task);
            this.request = request;
        }

        /** The lowest gives way first: one that has run for a request that is over, then the oldest. */
        long worth() {
            Request owner = request;
            return (begun && owner != null && owner.isOver() ? 0 : LIVE) + time;
        }
    }

    private Tasks() {}

    static void forgetAll() {
        for (int i = 0; i < CAPACITY; i++) {
            TABLE.lazySet(i, null);
        }
    }

    private static int firstPlace(Object task) {
        return System.identityHashCode(task) * WAYS & CAPACITY - 1;
    }

    private static Entry find(Object task) {
        for (int first = firstPlace(task), i = first; i < first + WAYS; i++) {
            Entry entry = TABLE.get(i);
            if (entry == null || entry.get() == task) {
                return entry;
            }
        }
        return null;
    }

    /** Called as a task is constructed. */
    static void made(Object task) {
        Request request = Scope.request();
        if (request == null) {
            return;
        }
        Entry fresh = new Entry(task, request);
        for (int first = firstPlace(task); ; ) {
            int place = first;
            Entry least = TABLE.get(first);
            for (int i = first + 1; i < first + WAYS && !isFree(least); i++) {
                Entry entry = TABLE.get(i);
                if (isFree(entry) || entry.worth() < least.worth()) {
                    place = i;
                    least = entry;
                }
            }
            if (TABLE.compareAndSet(place, least, fresh)) {
                return;
            }
        }
    }

    private static boolean isFree(Entry entry) {
        return entry == null || entry.get() == null;
    }

    /** Called as a task of the application's own class is given to a pool. */
    static void submitted(Object task) {
        Entry entry = find(task);
        if (entry == null) {
            made(task);
        } else if (entry.request != Scope.request()) {
            entry.request = null;
        }
    }

    static void renewed(Object task) {
        Entry entry = find(task);
        if (entry == null) {
            made(task);
        } else {
            entry.begun = false;
            entry.request = Scope.request();
        }
    }

    static Request ownerOf(Object task) {
        Entry entry = task == null || !Calls.serving ? null : find(task);
        if (entry == null) {
            return null;
        }
        entry.begun = true;
        return entry.request;
    }
}
