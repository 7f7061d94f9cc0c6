// A till that sells without a network: a token opens the shift, and sales and receipts are stored encrypted.
// Usage: SHIFT_TOKEN=... node till.js DATA_DIR sell ITEM CENTS
//        node till.js DATA_DIR receipts
import { join } from "node:path";
import { protect, validate } from "leasehold/client";
import { openDatabase } from "leasehold/database";
import { openStore } from "leasehold/files";

const [dataDir, action, item, cents] = process.argv.slice(2);
if (!(action === "receipts" || (action === "sell" && /^\d{1,9}$/.test(cents)))) {
  console.error("Usage: till.js DATA_DIR (sell ITEM CENTS | receipts)");
  process.exit(64);
}

// Only selling needs a licence. The customer can always read past sales, even after the licence ends.
const shift = action === "sell" ? await openShift() : undefined;

const receipts = await openStore({ dataDir, root: join(dataDir, "receipts") });
const database = await openDatabase("sales", { dataDir });
database.exec("CREATE TABLE IF NOT EXISTS sales (receipt TEXT, cashier TEXT, item TEXT, cents INTEGER)");
await (shift ? sell(shift.claims.cashier) : printReceipts());
await database.close().closed;

async function openShift() {
  // A real program embeds the vendor file in its code.
  const agent = { package: "pro", vendor: join(dataDir, "vendor.json"), dataDir };
  await protect(agent);
  const token = await validate(process.env.SHIFT_TOKEN ?? "", agent);
  if (token.valid) return token;
  console.error(`No shift is open. ${token.message}`);
  process.exit(1);
}

async function sell(cashier = "staff") {
  const receipt = `${crypto.randomUUID()}.txt`;
  // The receipt is stored first, so that a power cut cannot leave a sale without one.
  await receipts.put(receipt, Buffer.from(`${item} ${(cents / 100).toFixed(2)}, sold by ${cashier}`));
  database.prepare("INSERT INTO sales VALUES (?, ?, ?, ?)").run(receipt, cashier, item, Number(cents));
  console.log(`Sold ${item}.`);
}

async function printReceipts() {
  for (const receipt of database.prepare("SELECT receipt FROM sales ORDER BY rowid").pluck().all()) {
    console.log(String(await receipts.read(receipt)));
  }
}
