//! The buffers that the lanes of one link need.

use super::models::Lane;
use super::{Arrivals, LaneSetup, Window};
use crate::aggregate::{Class, Policy};
use crate::model::buffers::{Fbm, Flow, Sharing};
use crate::model::mmpp::Mmpp;

/// Behind bursty priority traffic, even the provisioning formula falls up to a fifth short.
const MARGIN: f64 = 1.3;
/// The latest packets that a two-state model is fitted to.
const FITTED_PACKETS: usize = 20_000;

/// One lane's claim on its link.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    pub window: &'a Window,
    pub setup: &'a LaneSetup,
    pub class: &'a Class,
}

/// For each lane of one peer, the `buffer` in record bytes that its traffic overflows with
/// probability `overflow`. `None` where the link has no rate, there are too few arrivals, or no
/// buffer is enough.
pub fn advise_buffers(lanes: &[Demand], overflow: f64) -> Vec<Option<usize>> {
    let Some(bits) = lanes.first().and_then(|lane| lane.setup.link_rate) else {
        return vec![None; lanes.len()];
    };
    let mut claims: Vec<Claim> = (0..lanes.len()).filter_map(|at| Claim::new(lanes, at)).collect();
    claims.sort_by_key(|claim| std::cmp::Reverse(claim.demand.class.priority));
    let link_rate = bits as f64 / 8.0;

    let (mut advice, mut ahead) = (vec![None; lanes.len()], Vec::new());
    for level in claims.chunk_by(|a, b| a.demand.class.priority == b.demand.class.priority) {
        let flows = |full| -> Vec<_> { level.iter().map(|it| it.flow(full)).collect() };
        // Frames grow while the link is busy, so traffic that does not fit as it is framed now may.
        let full = ahead.iter().chain(&flows(false)).map(Flow::rate).sum::<f64>() >= link_rate;
        let flows = flows(full);
        let weights = level.iter().map(|claim| f64::from(claim.demand.class.weight));
        let weighted = &flows.iter().copied().zip(weights).collect::<Vec<_>>();
        let queues = match flows[..] {
            [Flow::Mmpp(mmpp, size)] if ahead.is_empty() => {
                mmpp.buffer(link_rate / size, overflow).map(|packets| vec![packets * size])
            }
            _ => {
                Sharing { link_rate, priority: &ahead, weighted, overflow, provision: true }.solve()
            }
        };
        for (claim, queue) in level.iter().zip(queues.unwrap_or_default()) {
            let queue = MARGIN * queue / claim.inflation(full);
            advice[claim.index] = claim.held(overflow).map(|held| (held + queue).ceil() as usize);
        }
        ahead.extend(flows);
    }
    advice
}

struct Claim<'a> {
    index: usize,
    demand: Demand<'a>,
    arrivals: Arrivals,
    /// In record bytes.
    fbm: Fbm,
    /// For the lane that is alone at the top, unless its traffic has long memory.
    mmpp: Option<Mmpp>,
}

impl<'a> Claim<'a> {
    fn new(lanes: &[Demand<'a>], index: usize) -> Option<Self> {
        let (demand, arrivals) = (lanes[index], Arrivals::of(lanes[index].window)?);
        let rate = arrivals.rate() * arrivals.sizes.mean();
        // Bins of a few packets would show only that packets are whole.
        let binned = arrivals.binned((arrivals.packets.len() / 16).max(256));
        let fbm = binned.map_or(Fbm { rate, a: 0.0, hurst: 0.5 }, |binned| {
            let hurst = binned.estimate.hurst.clamp(0.5, 0.95);
            let a = binned.estimate.bin_variance / binned.width.powf(2.0 * hurst) / rate;
            Fbm { rate, a, hurst }
        });

        let busy = lanes.iter().filter(|lane| lane.window.arrivals() > 0);
        let on_top = busy.filter(|lane| lane.class.priority >= demand.class.priority).count() == 1;
        let short_memory = || arrivals.traffic().hurst.is_none_or(|hurst| hurst < 0.6);
        let mmpp = (on_top && short_memory()).then(|| {
            let latest = &arrivals.packets[arrivals.packets.len().saturating_sub(FITTED_PACKETS)..];
            Mmpp::fit(&latest.windows(2).map(|pair| pair[1].0 - pair[0].0).collect::<Vec<_>>())
        });
        Some(Self { index, demand, arrivals, fbm, mmpp: mmpp.flatten() })
    }

    /// The bytes on the link for each record byte, in frames as they are now or in `full` ones.
    fn inflation(&self, full: bool) -> f64 {
        let Demand { window, setup, .. } = self.demand;
        let (now, most) =
            (window.totals.bytes as f64 / window.totals.frames as f64, setup.max_size);
        let frame = if full { most as f64 } else { now.min(most as f64) };
        setup.inflation(frame)
    }

    /// In bytes on the link.
    fn flow(&self, full: bool) -> Flow {
        let inflation = self.inflation(full);
        match self.mmpp {
            Some(mmpp) => Flow::Mmpp(mmpp, self.fbm.rate / mmpp.rate() * inflation),
            None => {
                let Fbm { rate, a, hurst } = self.fbm;
                Flow::Fbm(Fbm { rate: rate * inflation, a: a * inflation, hurst })
            }
        }
    }

    /// What the policy holds back even on an idle link, with room for what comes while another
    /// lane's frame is on its way.
    fn held(&self, overflow: f64) -> Option<f64> {
        let (arrivals, setup) = (&self.arrivals, self.demand.setup);
        let frame = setup.max_size as f64;
        let policy = match setup.policy {
            Policy::Slot(slot) if slot.max_wait.is_none() => {
                Lane { arrivals, setup }.slots(&slot).ok()?.backlog.quantile(1.0 - overflow)
            }
            _ => frame,
        };
        Some(policy + frame + arrivals.sizes.max())
    }
}
