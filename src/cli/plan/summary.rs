//! A plan's first lines: the verdict, what it rests on, and what to watch out for.

use std::net::IpAddr;
use std::time::Duration;

use crate::cli::capture;
use crate::config::units::{show_duration, show_rate};
use crate::monitor::text::{bytes, count, percent, seconds};
use crate::offline::plan::{
    Doubt, LEAST_PACKETS, Monthly, Plan, Port, PortTrial, RoundTrip, Shortfall, Verdict,
};
use crate::traffic::capture::Skip;
use crate::traffic::site::Basis;

/// Short tags are easier to forge, so they are suggested only if they save this share of the bytes.
const WORTH_SHORT_TAGS: f64 = 0.03;
/// From this share of the packets on, exchanges that Sheaf would slow down get a warning.
const MANY_OUTPACED: f64 = 0.1;

/// All the lines, in the order in which to read them.
pub fn lines(plan: &Plan) -> Vec<String> {
    let (mut verdict, mut grounds) = (verdict(plan), grounds(plan));
    if plan.site_basis == Basis::Unknown {
        verdict.insert(0, grounds.remove(0));
    }
    [verdict, grounds, advice(plan)].concat()
}

/// The answer, and the figures behind it.
pub fn verdict(plan: &Plan) -> Vec<String> {
    let within = format!("within {}, {}", seconds(plan.delay_budget), comparison(plan.month));
    let mut lines = match (plan.shortfall, plan.doubt) {
        (Some(ref it), _) => vec![
            format!("Not possible: {}.", shortfall(it, plan)),
            format!("What follows is for {}: {within}.", show_rate(it.least_rate)),
        ],
        (None, Some(Doubt::NothingCrosses)) => {
            return vec!["No verdict: nothing in this capture would cross the link.".to_owned()];
        }
        (None, Some(it)) => vec![format!("No verdict: {}.", doubt(it, plan))],
        _ if plan.verdict == Verdict::NotWithinBudget => vec![format!(
            "Not within budget: the capture's busiest moments bring the delay to {}, so it needs a \
             higher --rate or --delay-budget. As it is, {}.",
            seconds(plan.promised.delay_p99),
            comparison(plan.month)
        )],
        _ if plan.worthwhile => vec![format!("Worthwhile: {within}.")],
        _ if plan.beats_vpn => vec![format!("Not worthwhile unless it replaces a VPN: {within}.")],
        _ => vec![format!("Not worthwhile: {within}.")],
    };
    if plan.stands_for_a_month() {
        let Monthly { plain, vpn, sheaf } = plan.month;
        let [plain, vpn, sheaf] = [plain.bytes, vpn.bytes, sheaf.bytes].map(bytes);
        lines.push(format!(
            "A month takes {sheaf} with Sheaf, {plain} as plain packets and {vpn} through a VPN."
        ));
    }
    lines
}

fn comparison(Monthly { plain, vpn, sheaf }: Monthly) -> String {
    let and = if (sheaf.bytes < plain.bytes) == (sheaf.bytes < vpn.bytes) { "and" } else { "but" };
    let [plain, vpn] = [plain, vpn].map(|other| capture::more_or_fewer(sheaf.bytes / other.bytes));
    format!("Sheaf sends {plain} bytes than plain packets, {and} {vpn} than a per-packet VPN")
}

fn doubt(doubt: Doubt, plan: &Plan) -> String {
    let (traffic, longer) = (&plan.traffic, "capture for longer");
    match doubt {
        Doubt::NothingCrosses | Doubt::FewPackets => format!(
            "a verdict needs {LEAST_PACKETS} packets that would cross the link, and the capture \
             has {}; {longer}",
            traffic.packets
        ),
        Doubt::Brief => format!(
            "at this budget a verdict needs {} of traffic, and the capture has {}; {longer}",
            seconds(Doubt::least_duration(plan.delay_budget)),
            seconds(traffic.duration)
        ),
        Doubt::NoTimes => "NFLOG gave the packets no times of their own, so the capture cannot \
                           show which would share a frame; capture on the interface instead"
            .to_owned(),
        Doubt::Unreadable => format!(
            "{} of the packets could not be read, so the figures are only for the other {}",
            count(traffic.unreadable()),
            count(traffic.packets)
        ),
        Doubt::CutShort => format!(
            "the capture lacks the payloads, so it cannot show what compression would save. \
             Without that, {}",
            comparison(plan.month)
        ),
    }
}

pub fn shortfall(shortfall: &Shortfall, plan: &Plan) -> String {
    let [rate, least] = [shortfall.rate, shortfall.least_rate].map(show_rate);
    let budget = seconds(plan.delay_budget);
    match shortfall.least_budget {
        None => format!("the traffic is more than {rate} can carry; it needs --rate {least}"),
        Some(delay) => format!(
            "a budget of {budget} cannot be met at {rate}; it needs --delay-budget {} or --rate {least}",
            show_duration(Duration::from_micros((delay * 1e6).round() as u64)),
        ),
    }
}

/// What was made of the capture, and how to say otherwise. The site comes first.
pub fn grounds(plan: &Plan) -> Vec<String> {
    let traffic = &plan.traffic;
    let mut lines = vec![site(plan)];
    if !traffic.skipped.is_empty() {
        let (all, reasons) = (traffic.skipped.values().sum(), capture::reasons(&traffic.skipped));
        let mut line = match traffic.skipped.len() {
            1 => format!("Left out: {reasons}."),
            _ => format!("Left out: {} of the packets ({reasons}).", count(all)),
        };
        let remedies = traffic.skipped.keys().filter_map(|&skip| capture::remedy(skip));
        line.extend(remedies.map(|it| format!(" {}{}.", it[..1].to_uppercase(), &it[1..])));
        line.extend(other_site(plan));
        lines.push(line);
    }
    lines.extend(capture::unwrapped(&traffic.unwrapped).map(|it| format!("Unwrapped: {it}")));
    if traffic.cut > 0 {
        lines.push(format!(
            "Cut short: {} of the packets. They count at their original length, with no credit \
             for compression. Capture whole packets to see what that would save.",
            count(traffic.cut)
        ));
    }
    lines.extend((traffic.packets > 0).then(|| port(plan)));
    lines
}

/// If most traffic stays on one side, the user may have meant the link to run between its hosts.
fn other_site(plan: &Plan) -> Option<String> {
    let local = [Skip::WithinSite, Skip::OutsideSite].map(|skip| plan.traffic.skipped.get(&skip));
    let is_most = local.into_iter().flatten().sum::<u64>() > plan.traffic.packets;
    let is_one_side =
        |hosts: &[IpAddr; 2]| plan.site.contains(hosts[0]) == plan.site.contains(hosts[1]);
    let [one, other] = plan.busiest_pair.filter(|hosts| is_most && is_one_side(hosts))?;
    Some(format!(" If the link is to run between {one} and {other}, give --site {one}."))
}

fn site(plan: &Plan) -> String {
    let remedy = match plan.busiest_pair {
        Some([host, _]) => format!("Name the site with --site NETWORKS, such as --site {host}"),
        None => "Capture where the devices and the servers have different addresses".to_owned(),
    };
    let reason = match plan.site_basis {
        Basis::Unknown => {
            return format!(
                "Site: the capture cannot tell the site from the servers, so all packets are \
                 taken as one direction. That overstates the saving if some are replies. {remedy}."
            );
        }
        _ if plan.traffic.packets == 0 && plan.site.is_empty() => {
            return "Site: none was found, since no two hosts talk to each other.".to_owned();
        }
        _ if plan.site.is_empty() => {
            return "Site: none, so all packets are taken as one direction.".to_owned();
        }
        Basis::Given => "as given",
        Basis::OneWay => "since its hosts only send",
        Basis::PrivateAddresses => "since its addresses are private and the servers' are public",
        Basis::Distance => "since its hosts are nearer to the capture than the servers are",
        Basis::DirectionFlags => "since the capture was made on it",
        Basis::SpeaksFirst => "since its hosts speak first",
    };
    let legs = plan.promised.directions;
    let [to_hub, to_site] = [legs.to_hub, legs.to_site].map(|leg| count(leg.carried.packets));
    let otherwise = match plan.servers.is_empty() {
        true => String::new(),
        false => format!(
            " The servers are in {}. If that is wrong, give --site NETWORKS.",
            capture::networks(&plan.servers)
        ),
    };
    format!(
        "Site: {}, {reason}. Of the packets, {to_hub} leave it and {to_site} go to it.{otherwise}",
        capture::networks(&plan.site)
    )
}

fn port(plan: &Plan) -> String {
    let own = plan.ports.iter().find(|it| it.port == plan.port);
    let other = |&PortTrial { port, carried, ratio }: &PortTrial| match port.name() {
        name if carried == 0.0 => format!("`{name}` would take none of this traffic"),
        name if own.is_some_and(|it| it.ratio == ratio) => format!("`{name}` would give the same"),
        name => format!("`{name}` would send {} of the plain bytes", percent(ratio)),
    };
    let others: Vec<_> = plan.ports.iter().filter(|it| it.port != plan.port).map(other).collect();
    let carried = own.map_or(1.0, |it| it.carried);
    let part = (carried < 1.0)
        .then(|| format!(", and for the {} of the bytes that it takes", percent(carried)));
    let (name, part) = (plan.port.name(), part.unwrap_or_default());
    format!("Port: the figures are for a `{name}` port{part}; {}.", others.join(", and "))
}

/// What could break, and what would save more.
pub fn advice(plan: &Plan) -> Vec<String> {
    let mut lines: Vec<_> = plan.round_trip.iter().flat_map(round_trip).collect();
    if let Some(every) = plan.keepalive {
        lines.push(format!(
            "Keepalive: servers call the site, so the gateway must keep the link open. The bytes \
             include a `keepalive` of {}.",
            show_duration(Duration::from_secs_f64(every))
        ));
    }
    if plan.port == Port::Udp && plan.keepalive.is_some() {
        lines.push(
            "A `udp` port lets a server reach only a device that has spoken first.".to_owned(),
        );
    }
    if !plan.stands_for_a_month() {
        return lines;
    }
    if plan.protection.reliable {
        let [loss, more] = [plan.protection.link_loss, plan.protection.resend_share].map(percent);
        lines.push(format!(
            "Resends: at a loss of {loss} they add {more}, which the month includes."
        ));
    }
    if plan.promised.ratio() >= 1.0 {
        let saving = plan.candidates.iter().map(|it| &it.trial).filter(|trial| trial.ratio() < 1.0);
        let wait = saving.filter_map(|trial| trial.policy.max_wait()).min();
        let wait = wait.filter(|wait| wait.as_secs_f64() > plan.delay_budget).map(show_duration);
        lines.extend(wait.map(|wait| format!("A budget of {wait} would save bytes.")));
    }
    if let share @ WORTH_SHORT_TAGS.. = plan.promised.short_tags_share() {
        let ratio = percent(plan.promised.ratio() * (1.0 - share));
        lines.push(format!(
            "`short_tags: true` at both ends would save {} more, and leave {ratio} of the plain bytes.",
            percent(share)
        ));
    }
    lines
}

fn round_trip(&RoundTrip { added, captured, outpaced, .. }: &RoundTrip) -> Vec<String> {
    if added == 0.0 {
        return vec!["Round trip: it stays as it is, since no packet waits.".to_owned()];
    }
    let before = captured.map(|time| format!(", from {} in the capture", seconds(time)));
    let mut lines = vec![format!(
        "Round trip: it grows by {} at p99{}. Check that against the protocol's timeout.",
        seconds(added),
        before.unwrap_or_default()
    )];
    if outpaced >= MANY_OUTPACED {
        lines.push(format!(
            "Warning: {} of the packets are in exchanges that follow each other faster than that. \
             A client that waits for each reply would slow down, and its packets would share \
             fewer frames than here. For such a client, plan with a shorter budget.",
            percent(outpaced.min(1.0))
        ));
    }
    lines
}
