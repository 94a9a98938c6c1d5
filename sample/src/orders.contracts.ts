import { IsInt, IsString } from 'class-validator';
import { defineEvent, defineRequest } from 'nestjs-amqp10';
import { OrderDto } from './order.dto.js';

class ReservationDto {
  @IsString()
  id!: string;
}

class ShipmentDto extends ReservationDto {
  @IsInt()
  attempt!: number;
}

export const OrderTotal = defineRequest('orders.total', OrderDto, Number);
export const OrderPick = defineRequest('orders.pick', OrderDto, String);
export const OrderCreated = defineEvent('orders.created', OrderDto);
export const OrderReserved = defineEvent('orders.reserved', ReservationDto);
export const OrderPaid = defineEvent('orders.paid', OrderDto);
export const OrderShip = defineEvent('orders.ship', ShipmentDto);
