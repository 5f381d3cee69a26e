using System.Runtime.InteropServices;
using System.Text;

namespace Underspan;

/// <summary>The system calls that the runtime's classes would add to, or make once only.</summary>
internal static unsafe class Native
{
    public const int LongestAddress = 16;

    private const int WriteOnly = 1, NonBlocking = 0x800, DataSync = 0x1000, CloseOnExec = 0x80000;
    private const int Inet = 2, Inet6 = 10, StreamSocket = 1, SetFlags = 4, Interrupted = 4;

    public static int OpenChannel() => Required(Open("/dev/null", WriteOnly | DataSync));

    /// <summary>Returns a TCP socket, which is never bound or connected.</summary>
    public static int OpenAsker() =>
        Required(socket(Inet6, StreamSocket | CloseOnExec, 0) is >= 0 and var made ? made : socket(Inet, StreamSocket | CloseOnExec, 0));

    /// <summary>Returns -1 unless the FIFO has a writer.</summary>
    public static int OpenHeldFifo(string path)
    {
        var fifo = Open(path, NonBlocking);
        byte any;
        if (fifo >= 0 && (read(fifo, &any, 1) == 0 || fcntl(fifo, SetFlags, 0) != 0))
        {
            _ = close(fifo);
            return -1;
        }
        return fifo;
    }

    public static void AwaitEndAndClose(int fifo)
    {
        byte any;
        while (read(fifo, &any, 1) is var count && (count > 0 || count < 0 && Marshal.GetLastPInvokeError() == Interrupted))
        {
        }
        _ = close(fifo);
    }

    public static void Write(int descriptor, ReadOnlySpan<byte> bytes)
    {
        fixed (byte* start = bytes)
        {
            _ = write(descriptor, start, bytes.Length);
        }
    }

    /// <summary>Returns a socket's port, and how many bytes of its address have been copied.</summary>
    public static (int Port, int Count) LocalAddress(int descriptor, Span<byte> to)
    {
        var size = 28;
        var name = stackalloc byte[size];
        if (getsockname(descriptor, name, &size) != 0)
        {
            return (0, 0);
        }
        var address = *(short*)name == Inet6 ? new Span<byte>(name + 8, LongestAddress) : new Span<byte>(name + 4, 4);
        address.CopyTo(to);
        return (name[2] << 8 | name[3], address.Length);
    }

    private static int Open(string path, int flags)
    {
        fixed (byte* text = Encoding.UTF8.GetBytes(path + '\0'))
        {
            return open(text, flags | CloseOnExec);
        }
    }

    private static int Required(int descriptor) => descriptor >= 0 ? descriptor : throw new IOException("there is no descriptor to spare");

    [DllImport("libc")]
    private static extern int open(byte* path, int flags);

    [DllImport("libc")]
    private static extern int close(int descriptor);

    [DllImport("libc")]
    private static extern int fcntl(int descriptor, int command, int argument);

    [DllImport("libc", SetLastError = true)]
    private static extern nint read(int descriptor, byte* bytes, nint count);

    [DllImport("libc")]
    private static extern nint write(int descriptor, byte* bytes, nint count);

    [DllImport("libc")]
    private static extern int socket(int family, int type, int protocol);

    [DllImport("libc")]
    private static extern int getsockname(int descriptor, byte* name, int* size);
}
