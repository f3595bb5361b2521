fn main() -> std::process::ExitCode {
    cdnilog::run()
}
