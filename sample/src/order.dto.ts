import { Type } from 'class-transformer';
import { ArrayNotEmpty, IsInt, IsNotEmpty, IsPositive, IsString, ValidateNested } from 'class-validator';

export class OrderLineDto {
  @IsString()
  sku!: string;

  @IsInt()
  @IsPositive()
  quantity!: number;

  @IsInt()
  @IsPositive()
  cents!: number;
}

export class OrderDto {
  @IsString()
  @IsNotEmpty()
  id!: string;

  @ArrayNotEmpty()
  @ValidateNested({ each: true })
  @Type(() => OrderLineDto)
  lines!: OrderLineDto[];
}
