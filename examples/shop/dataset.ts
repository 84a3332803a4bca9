import { defineTables } from "lastgood";

export interface Product {
  sku: string;
  name: string;
}

export interface Price {
  sku: string;
  cents: number;
}

export const shop = defineTables<{ products: Product; prices: Price }>("shop", {
  tables: { products: { key: "sku" }, prices: { key: "sku" } },
});
