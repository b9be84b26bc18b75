use anyhow::{Result, ensure};
use iomold_agent::Verdict;
use iomold_units::printable;

use crate::terminal;

pub(crate) fn run() -> Result<()> {
    let findings = iomold_agent::examine();
    let width = findings.iter().map(|finding| finding.subject.len()).max().unwrap_or(0);
    for finding in &findings {
        let mark = match finding.verdict {
            Verdict::Good => "ok",
            Verdict::Limited => "note",
            Verdict::Broken => "FAIL",
        };
        terminal::print(format_args!(
            "{mark:<4}  {:<width$}  {}\n",
            finding.subject,
            printable(&finding.detail)
        ))?;
    }
    let can_capture = findings.iter().all(|finding| finding.verdict != Verdict::Broken);
    ensure!(can_capture, "this host cannot capture yet; the lines marked FAIL say why");
    Ok(())
}
