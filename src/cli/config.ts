export { type Config, loadConfig, readToml } from "../platform/settings/file.ts";
