//! A packet socket's mapped receive ring. It is `TPACKET_V2`, since version 3 holds packets back
//! for a millisecond or more.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{ptr, slice};

use socket2::Socket;

use super::clock::NANOS_PER_SECOND;
use super::socket::{self, set_option};

/// Enough for about 400 bytes of IP. A larger packet is queued on the socket as well.
const SLOT_BYTES: usize = 512;
const BLOCK_BYTES: usize = 64 << 10;
/// The largest packet that segmentation offload makes by default, with its link-layer header.
const OVERSIZE_BYTES: usize = (64 << 10) + 256;

pub struct Ring {
    socket: Arc<Socket>,
    map: *mut u8,
    slots: usize,
    next: usize,
    has_dropped: bool,
    oversize: Vec<u8>,
}

// SAFETY: the mapping belongs to this value alone, and to no thread.
unsafe impl Send for Ring {}

/// A frame in the ring.
pub struct Captured<'a> {
    /// The `virtio_net_hdr`, which says what offloads have left undone.
    pub offload: [u8; Ring::OFFLOAD_BYTES],
    /// The length of the link-layer header, from which `offload` counts.
    pub link_len: usize,
    /// `None` if the kernel had no room for the whole of it.
    pub packet: Option<&'a mut [u8]>,
    /// Nanoseconds on the wall clock.
    pub stamp_nanos: u64,
    /// Whom the frame was for, as one of the kernel's `PACKET_` values.
    pub packet_type: u8,
}

impl Ring {
    pub const OFFLOAD_BYTES: usize = 10;

    /// Gives a ring of at least `slots` to a raw, non-blocking packet socket that is not yet bound.
    pub fn new(socket: Arc<Socket>, slots: usize) -> io::Result<Self> {
        let slots = slots.next_multiple_of(BLOCK_BYTES / SLOT_BYTES);
        let bytes = slots * SLOT_BYTES;
        let set = |name, value| set_option(&socket, libc::SOL_PACKET, name, value);
        set(libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as _)?;
        set(libc::PACKET_VNET_HDR, 1)?;
        set(libc::PACKET_COPY_THRESH, 1)?;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as _,
            tp_block_nr: (bytes / BLOCK_BYTES) as _,
            tp_frame_size: SLOT_BYTES as _,
            tp_frame_nr: slots as _,
        };
        socket::set(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, socket.as_raw_fd());
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let map = unsafe { libc::mmap(ptr::null_mut(), bytes, access, libc::MAP_SHARED, fd, 0) };
        if map == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            socket,
            map: map.cast(),
            slots,
            next: 0,
            has_dropped: false,
            oversize: vec![0; OVERSIZE_BYTES],
        })
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Lends the next frame to `take`, if there is one, and then returns its slot to the kernel.
    #[inline]
    pub fn next<T>(&mut self, take: impl FnOnce(Captured) -> T) -> Option<T> {
        const HEADER_BYTES: usize = size_of::<libc::tpacket2_hdr>();
        // SAFETY: the slot lies within the mapping and starts with an aligned status word, which
        // the kernel treats as atomic too.
        let (slot, status) = unsafe {
            let slot = self.map.add(self.next * SLOT_BYTES);
            (slot, AtomicU32::from_ptr(slot.cast()))
        };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        self.prefetch();
        // SAFETY: the kernel leaves the slot alone until the status is reset below.
        let (header, body) = unsafe {
            let body = slice::from_raw_parts_mut(slot.add(HEADER_BYTES), SLOT_BYTES - HEADER_BYTES);
            (slot.cast::<libc::tpacket2_hdr>().read(), body)
        };
        // The header is followed by the frame's link address.
        let packet_type = body[std::mem::offset_of!(libc::sockaddr_ll, sll_pkttype)];
        self.has_dropped |= header.tp_status & libc::TP_STATUS_LOSING != 0;
        let bytes = if header.tp_status & libc::TP_STATUS_COPY == 0 {
            let frame = usize::from(header.tp_mac) - HEADER_BYTES;
            body.get_mut(frame - Self::OFFLOAD_BYTES..frame + header.tp_snaplen as usize)
        } else {
            // A pending error, such as that the interface went down, is reported first.
            let mut read = || (&*self.socket).read(&mut self.oversize);
            read().or_else(|_| read()).ok().map(|len| &mut self.oversize[..len])
        };
        let taken = take(Captured::new(&header, packet_type, bytes.unwrap_or_default()));
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = if self.next + 1 == self.slots { 0 } else { self.next + 1 };
        Some(taken)
    }

    /// Asks for a later slot's headers and first bytes, which another processor may have written.
    #[inline]
    fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for line in [0, 64, 128] {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            const AHEAD: usize = 6;
            let address = self.map.wrapping_add((self.next + AHEAD) * SLOT_BYTES + line);
            // SAFETY: a prefetch never faults, even past the end of the mapping.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
        }
    }

    /// Whether a frame that has been read says that [`Ring::take_drops`] has something to count.
    pub fn has_dropped(&self) -> bool {
        self.has_dropped
    }

    /// How many frames the kernel has dropped since the last call.
    pub fn take_drops(&mut self) -> io::Result<u32> {
        self.has_dropped = false;
        let [_, drops] = socket::get(&self.socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
        Ok(drops)
    }
}

impl<'a> Captured<'a> {
    #[inline]
    fn new(header: &libc::tpacket2_hdr, packet_type: u8, bytes: &'a mut [u8]) -> Self {
        let link_len = usize::from(header.tp_net.wrapping_sub(header.tp_mac));
        let mut captured = Self {
            offload: [0; Ring::OFFLOAD_BYTES],
            link_len,
            packet: None,
            packet_type,
            stamp_nanos: u64::from(header.tp_sec) * NANOS_PER_SECOND + u64::from(header.tp_nsec),
        };
        if let Some((offload, frame)) = bytes.split_first_chunk_mut()
            && frame.len() == header.tp_len as usize
        {
            (captured.offload, captured.packet) = (*offload, frame.get_mut(link_len..));
        }
        captured
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        unsafe { libc::munmap(self.map.cast(), self.slots * SLOT_BYTES) };
    }
}
