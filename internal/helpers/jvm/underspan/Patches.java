package underspan;

import static underspan.Patch.RESULT;

import java.io.IOException;
import java.lang.instrument.ClassFileTransformer;
import java.lang.instrument.UnmodifiableClassException;
import java.security.ProtectionDomain;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.locks.LockSupport;
import underspan.boot.Resident;
import underspan.boot.Switch;

/** Where the hooks go in the JDK. A class or a method that this JDK lacks is passed over. */
final class Patches implements ClassFileTransformer {
    private static final String CONCURRENT = "java/util/concurrent/";
    private static final String SOCKET = "Ljava/io/FileDescriptor;";
    private static final String BUFFER = "Ljava/nio/ByteBuffer;";

    /** Under this key one helper leaves the next the text of the patches that are in place, by their owner. */
    private static final String APPLIED = "patches";

    private final Resident resident;
    private final List<Patch> patches = new ArrayList<>();

    Patches(Resident resident) {
        this.resident = resident;
        addTasks();
        addSockets();
        addTls();
        LibraryPatches.addTo(this);
    }

    Patch on(String owner, String method) {
        Patch patch = new Patch(owner, method);
        patches.add(patch);
        return patch;
    }

    /** No task is wrapped: queues, comparators and remove see the application's own objects. */
    private void addTasks() {
        on(CONCURRENT + "FutureTask", "<init>(").after("taskMade", 0);
        on(CONCURRENT + "FutureTask", "run()").task("taskBegins", 0);
        // A periodic task outlives the request that happened to start it.
        on(CONCURRENT + "FutureTask", "runAndReset()").task("ownerlessTaskBegins");
        on(CONCURRENT + "ForkJoinTask", "<init>(").after("taskMade", 0);
        on(CONCURRENT + "ForkJoinTask", "doExec()").task("taskBegins", 0);
        // Each stage is a ForkJoinTask, which any thread may run.
        on(CONCURRENT + "CompletableFuture$", "tryFire(I)").task("taskBegins", 0);
        on(CONCURRENT + "CompletableFuture$AsyncSupply", "run()").task("taskBegins", 0);
        on(CONCURRENT + "CompletableFuture$AsyncRun", "run()").task("taskBegins", 0);
        for (String task : new String[] {"CompletableFuture$TaskSubmitter", "ThreadPerTaskExecutor$TaskRunner"}) {
            on(CONCURRENT + task, "<init>(").after("taskMade", 0);
            on(CONCURRENT + task, "run()").task("taskBegins", 0);
        }
        // A worker that is running stays in its old runWorker, but calls the new getTask.
        for (String pool : new String[] {CONCURRENT, "org/apache/tomcat/util/threads/"}) {
            on(pool + "ThreadPoolExecutor", "execute(Ljava/lang/Runnable;)").before("taskSubmitted", 1);
            on(pool + "ThreadPoolExecutor", "runWorker(L").before("workerStarts", 1);
            on(pool + "ThreadPoolExecutor", "getTask()L").after("workerTook", RESULT);
            // One that is idle waits in the old getTask.
            on(pool + "ThreadPoolExecutor", "beforeExecute(Ljava/lang/Thread;Ljava/lang/Runnable;)").before("workerTook", 2);
        }
        for (String queue : new String[] {"ArrayBlockingQueue", "LinkedBlockingQueue", "LinkedBlockingDeque"}) {
            on(CONCURRENT + queue, "take()").before("takesJob");
            on(CONCURRENT + queue, "poll(J").before("takesJob");
        }
        for (String queue : new String[] {"DelayQueue", "LinkedTransferQueue", "PriorityBlockingQueue", "SynchronousQueue"}) {
            on(CONCURRENT + queue, "take()").before("takesJob");
        }
        // A serial executor's task, and any other that drains a queue, runs the jobs of others.
        for (String[] queue : new String[][] {
            {"java/util/ArrayDeque", "addLast", "pollFirst"}, {"java/util/LinkedList", "linkLast", "unlinkFirst"},
            {CONCURRENT + "ConcurrentLinkedQueue", "offer", "poll()"}, {CONCURRENT + "ConcurrentLinkedDeque", "linkLast", "pollFirst"},
            {CONCURRENT + "LinkedBlockingQueue", "offer(Ljava/lang/Object;)", "poll()"},
            {CONCURRENT + "ArrayBlockingQueue", "offer(Ljava/lang/Object;)", "poll()"},
        }) {
            on(queue[0], queue[1]).before("jobQueued", 1);
            on(queue[0], queue[2]).after("jobTaken", RESULT, 0);
        }
        on("java/lang/Thread", "start(").before("threadStarts", 0);
        on("java/lang/VirtualThread", "start(L").before("virtualThreadStarts", 0);
        // What this waits for is a body.
        on("jdk/internal/net/http/ResponseSubscribers$HttpResponseInputStream", "current()").task("ownerlessTaskBegins");
        on("sun/nio/ch/SelectorImpl", "lockAndDoSelect(").before("selects");
        // Without an executor, the selector's own thread runs these.
        on("sun/net/httpserver/ServerImpl$Exchange", "run()").task("ownerlessTaskBegins");
    }

    private void addSockets() {
        on("sun/nio/ch/Net", "connect(Ljava/net/ProtocolFamily;" + SOCKET + "Ljava/net/InetAddress;I)").before("connects", 1);
        on("sun/nio/ch/UnixDomainSockets", "connect(" + SOCKET + "Ljava/nio/file/Path;)").before("connects", 0);
        for (String suffix : new String[] {"(", "v("}) {
            on("sun/nio/ch/SocketDispatcher", "read" + suffix + SOCKET).before("reads", 1).after("hasRead", RESULT, 1);
            on("sun/nio/ch/SocketDispatcher", "write" + suffix + SOCKET).before("writes", 1);
        }
        on("sun/nio/ch/SocketDispatcher", "close(" + SOCKET).before("closes", 1);
        on("sun/nio/ch/NioSocketImpl", "tryRead(" + SOCKET).after("streamHasRead", RESULT, 1);
        on("sun/nio/ch/NioSocketImpl", "write([BII)").rewriting("implMayCall");
        // A thread that was waiting for a request as the patches came is still in the old tryRead.
        on("sun/nio/ch/NioSocketImpl", "endRead(Z)").before("streamReadEnds", 0, 1);
        for (String process : new String[] {"java/lang/ProcessImpl", "java/lang/UNIXProcess"}) {
            on(process, "<init>([B").before("spawns");
        }
        on("java/net/InetAddress", "getAddressesFromNameService(").around("looksUp", "hasLookedUp");
        // java.net.Socket before Java 13.
        on("java/net/AbstractPlainSocketImpl", "doConnect(").before("implConnects", 0);
        on("java/net/SocketInputStream", "socketRead(" + SOCKET).before("reads", 1).after("streamHasRead", RESULT, 1);
        on("java/net/AbstractPlainSocketImpl", "releaseFD()").before("streamIsReleased", 0);
        on("java/net/SocketOutputStream", "socketWrite([BII)").rewriting("streamMayCall").before("streamWrites", 0);

        on("jdk/internal/net/http/Http1Exchange", "sendHeadersAsync()").before("exchangeBegins", 0);
        on("jdk/internal/net/http/Stream", "registerStream(I").before("streamOpens", 0, 1);
        on("jdk/internal/net/http/Http1Request", "collectHeaders0(Ljava/lang/StringBuilder;)").after("headIsSpelled", 0, 1);
        on("jdk/internal/net/http/Http2Connection", "encodeHeadersImpl(I[Ljava/net/http/HttpHeaders;)Ljava/util/List;")
                .after("fieldsAreEncoded", RESULT, 0, 2);
    }

    private void addTls() {
        on("sun/security/ssl/SSLSocketOutputRecord", "deliver([BII)").rewriting("secureMayCall").before("secureWrites", 0, 1, 2, 3);
        on("sun/security/ssl/SSLSocketImpl$AppInputStream", "read([BII)").after("secureHasRead", RESULT, 0, 1, 2);
        on("sun/security/ssl/SSLEngineImpl", "wrap([" + BUFFER + "II" + BUFFER + ")")
                .before("engineBegins", 1, 2, 3).after("engineWrapped", RESULT, 0, 1, 2, 4);
        on("sun/security/ssl/SSLEngineImpl", "unwrap(" + BUFFER + "[" + BUFFER + "II)")
                .before("engineUnwraps", 0, 1, 2, 3, 4).after("engineUnwrapped", 0, 2, 3);
        on("sun/nio/ch/SocketChannelImpl", "read(" + BUFFER + ")").after("channelHasRead", RESULT, 0, 1);
        on("sun/nio/ch/SocketChannelImpl", "write(" + BUFFER + ")").before("channelWrites", 0, 1);
        on("sun/nio/ch/SocketChannelImpl", "write([" + BUFFER + "II)").before("channelGathers", 0, 1, 2, 3);
    }

    /**
     * Puts the patches in place. That costs a class the compiled code that uses it, so one that an earlier helper has
     * patched alike is left as it is. Returns false, having done nothing, if one would have to change and may not.
     */
    boolean apply(boolean mayChange) throws UnmodifiableClassException {
        Map<String, String> wanted = new HashMap<>();
        for (Patch patch : patches) {
            wanted.put(patch.owner, wanted.getOrDefault(patch.owner, "") + patch);
        }
        List<String> changed = new ArrayList<>();
        Map<?, ?> applied = (Map<?, ?>) resident.kept.getOrDefault(APPLIED, new HashMap<>());
        addDiffering(wanted, applied, changed);
        addDiffering(applied, wanted, changed);
        if (!mayChange && loaded(changed).length > 0) {
            return false;
        }
        // If this fails midway, the next helper must not trust any of these.
        Map<Object, Object> doubtful = new HashMap<>(applied);
        for (String owner : changed) {
            doubtful.put(owner, "");
        }
        resident.kept.put(APPLIED, doubtful);
        ClassFileTransformer earlier = resident.transformWith(this);
        try {
            retransform(loaded(changed));
        } catch (UnmodifiableClassException | RuntimeException | Error e) {
            resident.transformWith(earlier);
            throw e;
        }
        resident.kept.put(APPLIED, wanted);
        return true;
    }

    /** Java 8 stops the application while it goes through all loaded classes for each. So there it runs for as long in between. */
    private void retransform(Class<?>[] classes) throws UnmodifiableClassException {
        int step = System.getProperty("java.specification.version", "").equals("1.8") ? 1 : classes.length;
        for (int at = 0; at < classes.length; at += step) {
            long began = System.nanoTime();
            resident.instrumentation.retransformClasses(Arrays.copyOfRange(classes, at, at + step));
            LockSupport.parkNanos(at + step < classes.length ? System.nanoTime() - began : 0);
        }
    }

    private static void addDiffering(Map<?, ?> these, Map<?, ?> those, List<String> owners) {
        for (Map.Entry<?, ?> entry : these.entrySet()) {
            if (!entry.getValue().equals(those.get(entry.getKey()))) {
                owners.add((String) entry.getKey());
            }
        }
    }

    private Class<?>[] loaded(List<String> owners) {
        List<Class<?>> found = new ArrayList<>();
        for (Class<?> type : owners.isEmpty() ? new Class<?>[0] : resident.instrumentation.getAllLoadedClasses()) {
            String name = type.getName().replace('.', '/');
            for (int i = 0; i < owners.size(); i++) {
                if (Patch.covers(owners.get(i), name) && resident.instrumentation.isModifiableClass(type)) {
                    found.add(type);
                    break;
                }
            }
        }
        return found.toArray(new Class<?>[0]);
    }

    private List<Patch> patchesOf(String className) {
        List<Patch> found = new ArrayList<>();
        for (int i = 0; i < patches.size(); i++) {
            if (Patch.covers(patches.get(i).owner, className)) {
                found.add(patches.get(i));
            }
        }
        return found;
    }

    @Override
    public byte[] transform(ClassLoader loader, String name, Class<?> old, ProtectionDomain domain, byte[] bytes) {
        try {
            List<Patch> found = patchesOf(name == null ? "" : name);
            // A loader may hide the switch from its classes.
            if (found.isEmpty() || loader != null && Class.forName(Switch.class.getName(), false, loader) != Switch.class) {
                return null;
            }
            return new ClassFile(bytes).patch(found);
        } catch (ClassNotFoundException | IOException | RuntimeException e) {
            return null;
        }
    }
}
