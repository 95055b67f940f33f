//! How many grants each address holds, so that no one client takes them all.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use matinee_model::{Limit, Refusal};
use parking_lot::Mutex;

pub struct Audience {
    limit: u64,
    counts: Mutex<HashMap<IpAddr, u64>>,
}

/// One of an address's viewings, until it is dropped.
pub struct Counted(Arc<Audience>, IpAddr);

impl Audience {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, counts: Mutex::default() })
    }

    /// One who was already watching is counted, and never refused.
    pub fn enter(self: &Arc<Self>, address: IpAddr, is_returning: bool) -> Result<Counted, Refusal> {
        // An IPv6 client has a whole network of addresses to choose from.
        let address = match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut counts = self.counts.lock();
        let count = counts.entry(address).or_default();
        if *count >= self.limit && !is_returning {
            return Err(Refusal { limit: Limit::Address, node: None, needed: *count + 1, spare: 0 });
        }
        *count += 1;
        Ok(Counted(self.clone(), address))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.counts.lock().entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
