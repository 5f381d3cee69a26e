using System.Buffers.Binary;
using System.Runtime.InteropServices;
using System.Text;

namespace Underspan;

/// <summary>The channel to the kernel. The verbs and layouts are those of bpf/runtimes/helpers.</summary>
internal static unsafe class Kernel
{
    private const int Magic = 0x32485355;
    private const int Hello = 1, NamesAt = 6, Failed = 8, Asks = 9, Question = 10, Route = 11;
    private const int ForRequest = 0x10, BeforeSocket = 0x20;
    private const int MessageSize = 32, SerialAt = 32, OffsetAt = 36, FlagsAt = 40, HeadLengthAt = 44, HeadAt = 48;
    private const int MaxHead = 32768, MaxRoute = 1024, MaxLines = 2048, LastRefusal = 2;

    /// <summary>Requests on a higher descriptor cannot be referred to once their response has begun.</summary>
    private const int NamedDescriptors = 16384;

    private static readonly object Asking = new();
    private static int channel = -1, asker = -1, greetings;

    /// <summary>It starts from the clock, far from the names of any earlier program in this process.</summary>
    private static long lastName = Environment.TickCount64 << 20;

    // The kernel reads these, so they never move and are never freed.
    private static long* names;
    private static int* question;

    public static bool Listening { get; set; }

    public static void Open()
    {
        channel = channel >= 0 ? channel : Native.OpenChannel();
        asker = asker >= 0 ? asker : Native.OpenAsker();
        if (question == null)
        {
            names = (long*)NativeMemory.AllocZeroed(NamedDescriptors, sizeof(long));
            question = (int*)NativeMemory.AllocZeroed(HeadAt + MaxHead);
        }
    }

    /// <summary>Announces the helper to an agent that has come.</summary>
    public static void Greet()
    {
        greetings++;
        Listening = true;
        Tell(Asks, asker, null, (long)question);
        Tell(Hello, -1, null, 0);
    }

    public static void ReportFailure()
    {
        Listening = false;
        Tell(Failed, -1, null, 0);
    }

    /// <summary>Names a request that has come. The kernel reads the name as the response leaves.</summary>
    public static Served Admit(Inlet inlet, int stream)
    {
        lock (inlet)
        {
            inlet.Name = stream != 0 && inlet.Name != 0 ? inlet.Name : Interlocked.Increment(ref lastName);
            if (inlet.Descriptor is >= 0 and < NamedDescriptors and var descriptor)
            {
                names[descriptor] = inlet.Name;
                if (inlet.Greeting != greetings)
                {
                    inlet.Greeting = greetings;
                    Tell(NamesAt, descriptor, null, (long)(names + descriptor));
                }
            }
            return new Served(inlet, stream, inlet.Name);
        }
    }

    public static void Declare(Served request, string route)
    {
        Span<byte> message = stackalloc byte[MessageSize + MaxRoute];
        if (Encoding.UTF8.TryGetBytes(route, message[MessageSize..], out var length))
        {
            Compose(message, Route, -1, request, 0);
            Native.Write(channel, message[..(MessageSize + length)]);
        }
    }

    /// <summary>Returns the header lines for a call with a head, or null if it is to get none.</summary>
    public static string? Ask(Served? request, string head)
    {
        Span<byte> lines = stackalloc byte[MaxLines + Native.LongestAddress];
        lock (Asking)
        {
            if (!Encoding.Latin1.TryGetBytes(head, new Span<byte>(question + HeadAt / sizeof(int), MaxHead), out var headLength))
            {
                return null;
            }
            // With no name, nothing would show that the connection has gone on to another request.
            Compose(new Span<byte>(question, MessageSize), Question, asker, request?.Descriptor < NamedDescriptors ? request : null, request?.Name ?? 0);
            question[SerialAt / sizeof(int)] = (question[SerialAt / sizeof(int)] + 2) | 1;
            question[FlagsAt / sizeof(int)] = ForRequest | BeforeSocket;
            question[HeadLengthAt / sizeof(int)] = headLength;
            var length = Collect(lines);
            question[0] = 0;
            return length > 0 ? Encoding.Latin1.GetString(lines[..length]) : null;
        }
    }

    /// <summary>Returns 0 for a refusal, or if the agent goes in the middle.</summary>
    private static int Collect(Span<byte> lines)
    {
        int length = 0;
        for (var at = 0; at == 0 || at < length;)
        {
            question[OffsetAt / sizeof(int)] = at;
            var (port, count) = Native.LocalAddress(asker, lines[at..]);
            if (port is <= LastRefusal or > MaxLines || at > 0 && port != length)
            {
                return 0;
            }
            (length, at) = (port, at + count);
        }
        return length;
    }

    private static void Tell(int verb, int socket, Served? request, long value)
    {
        Span<byte> message = stackalloc byte[MessageSize];
        Compose(message, verb, socket, request, value);
        Native.Write(channel, message);
    }

    private static void Compose(Span<byte> message, int verb, int socket, Served? request, long value)
    {
        ReadOnlySpan<int> words = [Magic, verb, socket, 0, request?.Descriptor ?? -1, request?.Stream ?? 0];
        MemoryMarshal.AsBytes(words).CopyTo(message);
        BinaryPrimitives.WriteInt64LittleEndian(message[(words.Length * sizeof(int))..], value);
    }
}
