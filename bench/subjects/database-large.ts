import { reportRekey } from "../rekey.ts";

export function run(): Promise<void> {
  return reportRekey(1000, 1);
}
