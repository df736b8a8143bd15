//! The status page in a real browser.

use std::process::Command;

use sheaf_lab::{Need, require};
use tempfile::TempDir;

use crate::site::{HOSTILE_NAME, Site, stdout};

/// The page's content after it has polled a few times.
fn browse(site: &Site) -> String {
    let (admin, profile) = (site.pair.gateway.admin, TempDir::new().unwrap());
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server"]);
    chromium.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {}", admin.ip()));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.args(["--virtual-time-budget=4500", "--dump-dom", &format!("http://{admin}/")]);
    let page = stdout(&mut chromium);
    page[page.find("<header>").unwrap()..page.find("</main>").unwrap()].to_owned()
}

#[test]
fn the_page_shows_live_figures_and_plots_with_names_as_text() {
    require!(Need::Tool("chromium", "chromium"));
    let site = Site::start(HOSTILE_NAME);
    let _traffic = site.traffic();
    site.wait_for_predictions();
    let page = browse(&site);

    for text in [">Live<", "Bytes saved", "1 of 1", "Packets dropped", "Gap between frames"] {
        assert!(page.contains(text), "{text}\n{page}");
    }
    let curves = |name| page.matches(&format!("<path class=\"{name}\" d=\"M")).count();
    assert_eq!(["observed", "renewal", "replay"].map(curves), [3; 3], "{page}");
    // This curve takes a point from each refresh.
    let (_, uplink) = page.split_once("<path class=\"uplink\" d=\"").expect("the page refreshes");
    assert!(uplink[..uplink.find('"').unwrap()].contains('L'), "{page}");
    assert!(!page.contains("NaN") && !page.contains("undefined"), "{page}");

    assert!(page.contains(&HOSTILE_NAME.replace('<', "&lt;").replace('>', "&gt;")), "{page}");
    assert!(!page.contains("<img"));
}
