//! A site: a network namespace whose only way out is one TUN device.
//!
//! The namespace has no name. The kernel keeps it while a descriptor, a socket or a process refers to it, so
//! nothing is left behind even if the test is killed, and the machine's own network is never changed.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use rustix::process::{Signal, set_parent_process_death_signal};

const DEVICE: &str = "line0";

/// TCP's congestion control between sites. It is locked by the route, so a program cannot choose another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Congestion {
    Cubic,
    Bbr,
}

#[derive(Clone)]
pub struct Site {
    /// Where the other sites reach this one, unless its address has been changed.
    pub address: Ipv4Addr,
    congestion: Congestion,
    namespace: Arc<File>,
}

impl Site {
    /// Also returns the device from which the site's packets are read, and to which those for it are written.
    pub(super) fn create(address: Ipv4Addr, congestion: Congestion) -> io::Result<(Self, File)> {
        on_another_thread(|| {
            enter_new_namespace()?;
            let device = create_device()?;
            configure(address, congestion)?;
            Ok((Self { address, congestion, namespace: Arc::new(current_namespace()?) }, device))
        })
    }

    /// Its sockets are not told, and whatever they send or are sent under the old address is lost.
    pub(super) fn move_to(&self, address: Ipv4Addr) {
        self.within(|| configure(address, self.congestion)).unwrap();
    }

    /// The sockets that `open` makes are at this site, and stay there wherever they are used afterwards.
    pub fn within<T>(&self, open: impl FnOnce() -> T) -> T {
        /// Goes back even after a panic, since the thread may be shared.
        struct Return(File);

        impl Drop for Return {
            fn drop(&mut self) {
                enter(&self.0).unwrap();
            }
        }

        let _return = Return(current_namespace().unwrap());
        enter(&self.namespace).unwrap();
        open()
    }

    /// Makes a command run at this site. It is killed when the thread that starts it ends, so that not even a
    /// frozen process keeps the namespace alive.
    #[allow(unsafe_code)]
    pub(crate) fn place(&self, command: &mut Command) {
        let namespace = self.namespace.clone();
        let move_in = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            enter(&namespace)
        };
        // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(move_in) };
    }
}

/// A namespace belongs to a thread, so the caller's stays as it is.
fn on_another_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn current_namespace() -> io::Result<File> {
    File::open("/proc/thread-self/ns/net")
}

#[allow(unsafe_code)]
fn enter_new_namespace() -> io::Result<()> {
    // SAFETY: it takes no pointers, and changes only which network this thread's new sockets are in.
    outcome(unsafe { libc::unshare(libc::CLONE_NEWNET) })
}

#[allow(unsafe_code)]
fn enter(namespace: &File) -> io::Result<()> {
    // SAFETY: the descriptor is open, and this changes only which network this thread's new sockets are in.
    outcome(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) })
}

#[allow(unsafe_code)]
fn create_device() -> io::Result<File> {
    let device =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;

    // SAFETY: the request consists of integers and a raw pointer, for all of which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, letter) in request.ifr_name.iter_mut().zip(DEVICE.bytes()) {
        *place = letter as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;

    // SAFETY: the descriptor is open, and TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    outcome(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(device)
}

/// Sets up the namespace that this thread is in, which the commands inherit.
fn configure(address: Ipv4Addr, congestion: Congestion) -> io::Result<()> {
    let network = Ipv4Addr::from_bits(address.to_bits() & !0xff);
    let algorithm = match congestion {
        Congestion::Cubic => "cubic",
        Congestion::Bbr => "bbr",
    };
    let steps = [
        "link set lo up".into(),
        format!("address flush dev {DEVICE}"),
        format!("address add {address}/24 dev {DEVICE}"),
        // The device's own queue is long, so that only the line drops packets.
        format!("link set {DEVICE} txqueuelen 10000 up"),
        format!("route replace {network}/24 dev {DEVICE} congctl lock {algorithm}"),
    ];

    for step in steps {
        let output = Command::new("ip").args(step.split(' ')).output()?;
        if !output.status.success() {
            return Err(io::Error::other(format!("ip {step}: {}", String::from_utf8_lossy(&output.stderr))));
        }
    }
    Ok(())
}

fn outcome(returned: libc::c_int) -> io::Result<()> {
    if returned < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
