package underspan;

/** What a thread works for, during one task or outside any. A virtual thread has scopes of its own. */
final class Scope {
    private static volatile ThreadLocal<Scope> scopes = new ThreadLocal<>();

    private final Scope outer;
    private Request request;
    /** Its end will be seen. */
    private boolean task;
    /** It has read its request itself. */
    private boolean reader;
    /** Its task was made for its request, and has not turned to other work. */
    private boolean given;
    /** It takes turns between connections, so what it read last says nothing. */
    private boolean multiplexes;

    /** The message that it works on, which goes before its request, and the batch that this came in. */
    private Operation message;
    private Operation batch;

    /** The positions of the buffers in the SSLEngine call that is under way. */
    int[] positions;

    private Scope(Scope outer) {
        this.outer = outer;
    }

    /** Called when hooks come or go, as a task may begin or end without them. */
    static void forgetAll() {
        scopes = new ThreadLocal<>();
    }

    static Scope current() {
        Scope scope = scopes.get();
        if (scope == null) {
            scope = new Scope(null);
            // It works for the request that started it, while that is in flight. A virtual one is made for one task.
            scope.request = Tasks.ownerOf(Thread.currentThread());
            scope.given = Thread.currentThread().getClass().getName().equals("java.lang.VirtualThread");
            scopes.set(scope);
        }
        return scope;
    }

    /** Returns the request that the running code works for, or null. */
    static Request request() {
        Scope scope = Calls.serving ? current() : scopes.get();
        if (scope != null && (scope.message != null || scope.batch != null)) {
            return scope.message != null ? scope.message : scope.batch;
        }
        return scope == null || scope.request == null || !scope.given && scope.request.isOver() ? null : scope.request;
    }

    /** Whether work for a request is still that request's after its response: not if the thread has merely read it. */
    static boolean mayOutlive(Request request) {
        Scope scope = scopes.get();
        return scope == null || scope.request != request || scope.given;
    }

    static void enter(Request request) {
        Scope scope = new Scope(scopes.get());
        scope.beginTask(request);
        scopes.set(scope);
    }

    static void leave() {
        Scope scope = scopes.get();
        scopes.set(scope == null ? null : scope.outer);
        if (scope != null) {
            scope.takeBatch(null);
        }
    }

    /** Ends its work on a message, and begins that on the next, which may be null. */
    void takeMessage(Operation next) {
        Operation done = message;
        message = next;
        if (done != null) {
            done.end();
        }
    }

    /** The same for a batch, which is what it works for between the messages. */
    void takeBatch(Operation next) {
        takeMessage(null);
        Operation done = batch;
        batch = next;
        if (done != null) {
            done.end();
        }
    }

    void beginTask(Request owner) {
        takeBatch(null);
        request = owner;
        task = true;
        given = true;
        reader = false;
        multiplexes = false;
    }

    void multiplex() {
        request = null;
        multiplexes = true;
    }

    /** Called as it takes another request's job from a queue. Where that job ends is not seen. */
    void turnAway() {
        takeBatch(null);
        request = null;
    }

    /** A task that waits on a queue may be a worker, which the request that started it does not own. */
    void takeJob() {
        takeBatch(null);
        given = false;
        if (!reader) {
            request = null;
        }
    }

    /**
     * Called when bytes of a request have been read. A thread that blocks on a stream stays with it, but one that reads a
     * channel may turn to other work, and only the end of a task shows that.
     */
    void read(Request next, boolean fromStream) {
        takeBatch(null);
        if (reader && request != null && request.connection != null && request.connection != next.connection && !request.connection.answering
                && !request.isOver()) {
            multiplex();
        }
        reader = true;
        given = false;
        request = !multiplexes && (task || fromStream) ? next : null;
    }
}
