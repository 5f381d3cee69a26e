package underspan;

import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.concurrent.Callable;
import java.util.concurrent.ForkJoinTask;
import java.util.concurrent.FutureTask;
import java.util.regex.Pattern;
import javax.net.ssl.SSLEngineResult;

/**
 * What patched methods call; {@link Patches} says where. Each "static void" method in a file whose name ends in Hooks is
 * a hook. Whatever it throws turns the helper off, so it must put up with any argument that the application may pass.
 */
final class Hooks {
    private static final Member FIRST_TASK = new Member("firstTask");
    private static final Member IMPL = new Member("impl");

    /** The helper's own frames, Thread.start and a few of its callers. */
    private static final int STARTING_FRAMES = 9;
    private static final Pattern POOL = Pattern.compile("Pool|Executor|Timer|Scheduler|Worker|Dispatcher(?!Servlet)");

    private Hooks() {}

    static void taskMade(Object task) {
        Tasks.made(task);
    }

    static void taskSubmitted(Object task) {
        // The JDK's own tasks were noted as they were made.
        if (Calls.serving && task != null && !(task instanceof FutureTask || task instanceof ForkJoinTask)) {
            Tasks.submitted(task);
        }
    }

    /** For an object that is used again, but never for two requests at once. */
    static void taskRenewed(Object task) {
        if (Calls.serving && task != null) {
            Tasks.renewed(task);
        }
    }

    static void taskBegins(Object task) {
        Scope.enter(Tasks.ownerOf(task));
    }

    static void ownerlessTaskBegins() {
        Scope.enter(null);
    }

    static void taskEnds() {
        Scope.leave();
    }

    static void workerStarts(Object worker) throws Exception {
        Scope.current().beginTask(Tasks.ownerOf(FIRST_TASK.of(worker)));
    }

    static void workerTook(Object task) {
        Scope.current().beginTask(Tasks.ownerOf(task));
    }

    static void takesJob() {
        if (Scope.request() != null) {
            Scope.current().takeJob();
        }
    }

    static void jobQueued(Object job) {
        if (isJob(job)) {
            taskSubmitted(job);
        }
    }

    /** A queue of a class of its own may be a mailbox of the thread's, as in gRPC's blocking calls. */
    static void jobTaken(Object job, Object queue) {
        if (isJob(job) && queue.getClass().getClassLoader() == null) {
            Request request = Scope.request();
            if (request != null && request != Tasks.ownerOf(job)) {
                Scope.current().turnAway();
            }
        }
    }

    private static boolean isJob(Object item) {
        return Calls.serving && (item instanceof Runnable || item instanceof Callable);
    }

    static void virtualThreadStarts(Object thread) {
        Tasks.made(thread);
    }

    /** One that a pool starts goes on to work for others. */
    static void threadStarts(Object thread) {
        if (Scope.request() == null) {
            return;
        }
        StackTraceElement[] frames = new Throwable().getStackTrace();
        for (int i = 0; i < Math.min(frames.length, STARTING_FRAMES); i++) {
            if (POOL.matcher(frames[i].getClassName()).find()) {
                return;
            }
        }
        Tasks.made(thread);
    }

    static void selects() {
        Scope.current().multiplex();
    }

    static void connects(Object socket) throws Exception {
        Calls.dialing(Connection.of(socket));
    }

    static void implConnects(Object impl) throws Exception {
        Calls.dialing(Tls.connectionOfImpl(impl));
    }

    static void spawns() throws Exception {
        Calls.spawning();
    }

    static void looksUp() throws Exception {
        Calls.lookingUp(true);
    }

    static void hasLookedUp() throws Exception {
        Calls.lookingUp(false);
    }

    static void closes(Object socket) throws Exception {
        Connection.of(socket).close();
    }

    static void reads(Object socket) throws Exception {
        Connection.of(socket).beginRead();
    }

    static void hasRead(long count, Object socket) throws Exception {
        Calls.received(Connection.of(socket), count > 0, false);
    }

    static void streamHasRead(long count, Object socket) throws Exception {
        Calls.received(Connection.of(socket), count > 0, true);
    }

    static void streamReadEnds(Object impl, int gotBytes) throws Exception {
        if (gotBytes != 0 && OlderSockets.isUnseenServer(impl)) {
            Calls.received(Tls.connectionOfImpl(impl), true, true);
        }
    }

    static void streamIsReleased(Object impl) throws Exception {
        if (OlderSockets.isUnseenServer(impl) && OlderSockets.isInRead()) {
            Calls.received(Tls.connectionOfImpl(impl), true, true);
        }
    }

    static void writes(Object socket) throws Exception {
        Calls.writing(Connection.of(socket));
    }

    static void streamWrites(Object stream) throws Exception {
        Calls.writing(Tls.connectionOfImpl(IMPL.of(stream)));
    }

    static void exchangeBegins(Object exchange) throws Exception {
        Calls.lend(exchange);
    }

    static void streamOpens(Object stream, int id) throws Exception {
        Calls.openStream(stream, id);
    }

    static void secureWrites(Object record, byte[] bytes, int offset, int length) throws Exception {
        Tls.socketWrites(record, ByteBuffer.wrap(bytes, offset, length));
    }

    static void secureHasRead(long count, Object stream, byte[] bytes, int offset) throws Exception {
        if (count > 0) {
            Tls.socketRead(stream, ByteBuffer.wrap(bytes, offset, (int) count));
        }
    }

    static void engineBegins(ByteBuffer[] plaintext, int offset, int length) {
        Tls.notePositions(plaintext, offset, length);
    }

    static void engineWrapped(Object result, Object engine, ByteBuffer[] plaintext, int offset, ByteBuffer records) throws Exception {
        Tls.madeRecords(engine, records, ((SSLEngineResult) result).bytesProduced());
        Tls.movedPlaintext(engine, plaintext, offset, true);
    }

    static void engineUnwraps(Object engine, ByteBuffer records, ByteBuffer[] plaintext, int offset, int length) throws Exception {
        Tls.takesRecords(engine, records);
        Tls.notePositions(plaintext, offset, length);
    }

    static void engineUnwrapped(Object engine, ByteBuffer[] plaintext, int offset) throws Exception {
        Tls.movedPlaintext(engine, plaintext, offset, false);
    }

    static void channelHasRead(long count, SocketChannel channel, ByteBuffer bytes) throws Exception {
        if (count > 0) {
            Tls.channelRead(channel, bytes, (int) count);
        }
    }

    static void channelWrites(SocketChannel channel, ByteBuffer bytes) throws Exception {
        Tls.channelWrites(channel, bytes);
    }

    static void channelGathers(SocketChannel channel, ByteBuffer[] buffers, int offset, int length) throws Exception {
        Tls.channelGathers(channel, buffers, offset, length);
    }
}
