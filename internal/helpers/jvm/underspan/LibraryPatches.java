package underspan;

import static underspan.Patch.RESULT;

/** Where the hooks go outside the JDK. */
final class LibraryPatches {
    private final Patches patches;

    private LibraryPatches(Patches patches) {
        this.patches = patches;
    }

    static void addTo(Patches patches) {
        LibraryPatches own = new LibraryPatches(patches);
        own.addServers();
        for (String shade : new String[] {"", "io/grpc/netty/shaded/"}) {
            own.addNetty(shade + "io/netty/");
            own.addGrpcTransport(shade + "io/grpc/netty/");
        }
        own.addGrpc();
        own.addReactor();
        own.addKafka();
        own.addQueues();
        own.on("org/postgresql/core/v3/QueryExecutorImpl", "sendBind(Lorg/postgresql/core/v3/SimpleQuery;").before("statementIsBound", 0, 1);
    }

    private Patch on(String owner, String method) {
        return patches.on(owner, method);
    }

    /** Has these methods run for the request for which their object was made. */
    private void forMaker(String owner, String... methods) {
        on(owner, "<init>(").after("taskMade", 0);
        forOwner(owner, methods);
    }

    private void forOwner(String owner, String... methods) {
        for (String method : methods) {
            on(owner, method).task("taskBegins", 0);
        }
    }

    private void forNobody(String owner, String... methods) {
        for (String method : methods) {
            on(owner, method).task("ownerlessTaskBegins");
        }
    }

    private void addServers() {
        // These read and serve a request, on a virtual thread or in a pool whose threads also take turns at the selector.
        forNobody("org/eclipse/jetty/server/HttpConnection", "onFillable()");
        forNobody("org/eclipse/jetty/server/internal/HttpConnection", "onFillable()");
        forNobody("org/apache/tomcat/util/net/SocketProcessorBase", "run()");
        on("org/springframework/web/servlet/DispatcherServlet", "getHandler(L").after("servletIsMatched", 1);
        for (String method : new String[] {"handleRequestWith(L", "invokeHandler(L"}) {
            on("org/springframework/web/reactive/DispatcherHandler", method).before("exchangeIsMatched", 1);
        }
    }

    private void addNetty(String netty) {
        String concurrent = netty + "util/concurrent/";
        on(concurrent + "SingleThreadEventExecutor", "execute(Ljava/lang/Runnable;Z)").before("taskSubmitted", 1);
        on(concurrent + "AbstractEventExecutor", "runTask(L").task("taskBegins", 0);
        on(concurrent + "DefaultPromise", "addListener0(L").before("taskSubmitted", 1);
        on(concurrent + "DefaultPromise", "notifyListener0(L").task("taskBegins", 1);
        String write = netty + "channel/AbstractChannelHandlerContext$WriteTask";
        on(write, "init(L").before("taskRenewed", 0);
        forOwner(write, "run()");
        on(netty + "channel/ChannelOutboundBuffer", "addMessage(L").before("messageWaits", 0);

        // The native transport does without the JDK's sockets.
        String descriptor = netty + "channel/unix/FileDescriptor";
        String socket = netty + "channel/unix/Socket";
        for (String suffix : new String[] {"(Ljava/nio/ByteBuffer;II)", "Address(JII)"}) {
            on(descriptor, "read" + suffix).before("reads", 0).after("hasRead", RESULT, 0);
            on(socket, "recv" + suffix).before("reads", 0).after("hasRead", RESULT, 0);
            on(descriptor, "write" + suffix).before("writes", 0);
            on(socket, "send" + suffix).before("writes", 0);
        }
        on(descriptor, "writev([").before("writes", 0);
        on(descriptor, "writevAddresses(JI)").before("writes", 0);
        on(descriptor, "close()").before("closes", 0);
        on(socket, "connect(Ljava/net/SocketAddress;)").before("connects", 0);
        on(netty + "channel/epoll/Native", "epollWait(L").before("selects");

        String http2 = netty + "handler/codec/http2/";
        String block = "(L" + netty + "channel/ChannelHandlerContext;IL" + http2 + "Http2Headers;I";
        on(http2 + "Http2ConnectionHandler", "handlerAdded(L").before("http2Begins", 1);
        on(http2 + "DefaultHttp2FrameWriter", "writeHeadersInternal" + block).before("http2BlockLeaves", 1, 2, 3);
        on(http2 + "DefaultHttp2ConnectionDecoder$FrameReadListener", "onHeadersRead" + block + "S").before("http2Block", 1, 2, 3);
    }

    private void addGrpcTransport(String grpc) {
        on(grpc + "NettyServerHandler", "onHeadersRead(L").task("grpcServes", 1, 2);
        // A call is known by its headers, which may wait for a free stream.
        on(grpc + "CreateStreamCommand", "<init>(L").after("taskMade", 1);
        forNobody(grpc + "WriteQueue", "flush()");
    }

    private void addGrpc() {
        String grpc = "io/grpc/internal/";
        on(grpc + "ServerImpl$ServerTransportListenerImpl", "createContext(").after("taskMade", RESULT);
        on(grpc + "ServerImpl$JumpToApplicationThreadServerStreamListener", "closed(L").before("grpcEnds", 0);
        on(grpc + "ContextRunnable", "run()").task("grpcCallsBack", 0);
        forNobody(grpc + "SerializingExecutor", "run()");
        forNobody("io/grpc/SynchronizationContext", "drain()");
        forMaker(grpc + "DelayedClientCall", "drainPendingCalls()");
        forMaker(grpc + "DelayedStream", "drainPendingCalls()");
    }

    private void addKafka() {
        String producer = "org/apache/kafka/clients/producer/";
        on(producer + "KafkaProducer", "doSend(L").around("recordIsSent", "recordIsQueued", 1);
        on(producer + "internals/ProducerInterceptors", "onSendError(L").before("recordIsRefused", 3);
        for (String callback : new String[] {"AppendCallbacks", "InterceptorCallback"}) {
            on(producer + "KafkaProducer$" + callback, "<init>(").after("taskMade", 0);
            on(producer + "KafkaProducer$" + callback, "onCompletion(L").before("recordIsAcknowledged", 0, 1, 2);
        }

        String consumer = "org/apache/kafka/clients/consumer/";
        for (String poll : new String[] {"poll(Ljava/time/Duration;)", "poll(J)"}) {
            on(consumer + "KafkaConsumer", poll).before("pollBegins").after("pollEnds", RESULT);
        }
        forNobody(consumer + "KafkaConsumer", "commitSync(", "commitAsync(", "position(", "committed(", "close(");
        on(consumer + "ConsumerRecords$ConcatenatedIterable$", "makeNext()Ljava/lang/Object;").after("recordIsNext", RESULT);
        for (String utils : new String[] {"utils/", "utils/internals/"}) {
            on("org/apache/kafka/common/" + utils + "AbstractIterator", "next()").after("recordIsTaken", RESULT);
        }
    }

    private void addQueues() {
        String rabbit = "com/rabbitmq/client/impl/";
        on(rabbit + "AMQChannel", "transmit(L" + rabbit + "AMQCommand;").task("commandLeaves", 1);
        on(rabbit + "ConsumerDispatcher$", "run()").task("deliveryRuns", 0);

        String nats = "io/nats/client/impl/";
        on(nats + "NatsConnection", "publishInternal(Ljava/lang/String;Ljava/lang/String;L" + nats + "Headers;[B")
                .around("messageIsPublished", "messageIsQueued", 0, 1, 3, 4);
        on(nats + "NatsMessage", "calculate()").before("messageIsMeasured", 0);
        // A dispatcher stays in its old loop, but calls the new pop.
        for (String queue : new String[] {"ConsumerMessageQueue", "MessageQueue"}) {
            on(nats + queue, "pop(Ljava/time/Duration;)").before("popBegins", 0).after("popEnds", RESULT, 0);
        }
    }

    /** A chain of operators goes on in whichever thread a source signals it. So each source has its subscriber's request. */
    private void addReactor() {
        on("reactor/netty/http/server/HttpServer$HttpServerHandle", "onStateChange(L").task("reactorServes", 1, 2);
        forMaker("reactor/netty/resources/DefaultPooledConnectionProvider$DisposableAcquire", "onStateChange(L");
        String body = "reactor/netty/channel/FluxReceive";
        on(body, "startReceiver(L").before("bodyIsAwaited", 0);
        forOwner(body, "drainReceiver()", "onInboundNext(L", "onInboundComplete()", "onInboundError(L");
        for (String pool : new String[] {"reactor/pool/", "reactor/netty/internal/shaded/reactor/pool/"}) {
            forMaker(pool + "AbstractPool$Borrower", "deliver(L", "fail(L");
            forNobody(pool + "SimpleDequePool", "drainLoop()");
        }
        forMaker("io/lettuce/core/RedisPublisher$RedisSubscription", "onNext(L", "onAllDataRead()", "onError(L", "onDataAvailable()");

        String reactor = "reactor/core/publisher/";
        forMaker(reactor + "MonoCreate$DefaultSink", "success(", "error(L");
        forMaker(reactor + "FluxCreate$BufferAsyncSink", "drain()");
        // These signal several subscribers, or one for several requests.
        forNobody(reactor + "MonoCacheTime$CoordinatorSubscriber", "signalCached(L");
        forNobody(reactor + "MonoCacheInvalidateIf$CoordinatorSubscriber", "onNext(L");
        forNobody(reactor + "MonoCacheInvalidateWhen$CoordinatorSubscriber", "onNext(L");
        forNobody(reactor + "NextProcessor", "tryEmitValue(L");
        forNobody(reactor + "SinkOneMulticast", "tryEmitValue(L");
        forNobody(reactor + "SinkEmptyMulticast", "tryEmitEmpty()");
        forNobody(reactor + "SinkManyEmitterProcessor", "drain()");
        forNobody(reactor + "SinkManyBestEffort", "tryEmitNext(L");
        forNobody(reactor + "SinkManyReplayProcessor", "tryEmitNext(L");
        forNobody(reactor + "SinkManyUnicast", "request(J)");
        forNobody(reactor + "FluxPublish$PublishSubscriber", "drain()");
        forNobody(reactor + "FluxReplay$ReplaySubscriber", "onNext(L");
    }
}
