import io.grpc.CallOptions;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.MethodDescriptor;
import io.grpc.Server;
import io.grpc.ServerServiceDefinition;
import io.grpc.netty.shaded.io.grpc.netty.NettyServerBuilder;
import io.grpc.stub.ClientCalls;
import io.grpc.stub.ServerCalls;
import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.UncheckedIOException;
import java.net.InetSocketAddress;
import java.util.Arrays;

/** The relay on grpc-java. It answers /relay/REST as its backend answers /REST. */
public final class GrpcRelay implements MethodDescriptor.Marshaller<byte[]> {
    private GrpcRelay() {}

    @Override
    public InputStream stream(byte[] message) {
        return new ByteArrayInputStream(message);
    }

    @Override
    public byte[] parse(InputStream message) {
        try {
            return message.readAllBytes();
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }

    public static void main(String[] args) throws IOException, InterruptedException {
        MethodDescriptor<byte[], byte[]> method = MethodDescriptor.newBuilder(new GrpcRelay(), new GrpcRelay())
                .setType(MethodDescriptor.MethodType.UNARY).setFullMethodName("test.Relay/Call").build();
        ManagedChannel backend = Grpc.newChannelBuilder(System.getenv("BACKEND").split("://")[1], InsecureChannelCredentials.create()).build();
        ServerCalls.UnaryMethod<byte[], byte[]> relay = (path, answer) -> ClientCalls.asyncUnaryCall(
                backend.newCall(method, CallOptions.DEFAULT), Arrays.copyOfRange(path, "/relay".length(), path.length), answer);
        String[] listen = System.getenv("LISTEN").split(":");
        Server server = NettyServerBuilder.forAddress(new InetSocketAddress(listen[0], Integer.parseInt(listen[1])))
                .addService(ServerServiceDefinition.builder("test.Relay").addMethod(method, ServerCalls.asyncUnaryCall(relay)).build())
                .build().start();
        System.err.println("ready listen=" + listen[0] + ":" + server.getPort());
        server.awaitTermination();
    }
}
