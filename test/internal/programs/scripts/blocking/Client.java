import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.net.InetSocketAddress;
import java.net.Socket;
import java.net.URI;
import java.nio.charset.StandardCharsets;

/** Clients that wait for their server, as in client.py. */
public final class Client {
    private Client() {}

    private static String text(InputStream in) throws IOException {
        try (in) {
            return new String(in.readAllBytes(), StandardCharsets.UTF_8);
        }
    }

    private static String socket(String host, int port, String path) throws IOException {
        try (Socket socket = new Socket()) {
            socket.connect(new InetSocketAddress(host, port), 600_000);
            if (!path.equals("/greeting")) {
                socket.getOutputStream().write(("GET " + path + " HTTP/1.0\r\n\r\n").getBytes(StandardCharsets.UTF_8));
            }
            return text(socket.getInputStream()).replaceFirst("(?s).*\r\n\r\n", "").trim();
        }
    }

    public static void main(String[] args) throws IOException {
        BufferedReader lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        System.err.println("ready listen=stdin");
        for (String line; (line = lines.readLine()) != null; ) {
            String[] words = line.split(" ");
            try {
                System.out.println(args[0].equals("socket")
                        ? socket(words[0], Integer.parseInt(words[1]), words[2])
                        : text(URI.create("http://" + words[0] + ":" + words[1] + words[2]).toURL().openStream()));
            } catch (IOException e) {
                System.out.println(e);
            }
        }
    }
}
