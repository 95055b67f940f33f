fn main() -> std::process::ExitCode {
    matinee::main()
}
