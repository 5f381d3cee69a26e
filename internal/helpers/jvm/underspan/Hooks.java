package underspan;

import java.io.FileDescriptor;
import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.concurrent.ForkJoinTask;
import java.util.concurrent.FutureTask;
import javax.net.ssl.SSLEngineResult;

/**
 * What patched methods call; {@link Patches} says where. Each "static void" method in a file whose name ends in Hooks is
 * a hook. Whatever it throws turns the helper off, so it must put up with any argument that the application may pass.
 */
final class Hooks {
    private static final Member FIRST_TASK = new Member("firstTask");
    private static final Member IMPL = new Member("impl");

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

    static void selects() {
        Scope.current().multiplex();
    }

    static void connects(FileDescriptor socket) throws Exception {
        Calls.dialing(Connection.of(socket));
    }

    static void implConnects(Object impl) throws Exception {
        Calls.dialing(Tls.connectionOfImpl(impl));
    }

    static void spawns() throws Exception {
        Calls.spawning();
    }

    static void closes(FileDescriptor socket) throws Exception {
        Connection.of(socket).close();
    }

    static void reads(FileDescriptor socket) throws Exception {
        Connection.of(socket).beginRead();
    }

    static void hasRead(long count, FileDescriptor socket) throws Exception {
        Calls.received(Connection.of(socket), count > 0, false);
    }

    static void streamHasRead(long count, FileDescriptor socket) throws Exception {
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

    static void writes(FileDescriptor socket) throws Exception {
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
