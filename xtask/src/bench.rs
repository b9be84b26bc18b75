#[derive(clap::Args)]
pub(crate) struct Arguments {}
pub(crate) fn run(_: &xshell::Shell, _: &Arguments) -> anyhow::Result<()> {
    Ok(())
}
